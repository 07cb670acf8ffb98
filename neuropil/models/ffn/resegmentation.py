"""Agglomeration: two segments are one if a fresh flood from either covers both."""

import itertools
from collections.abc import Generator, Iterator

import bioimage_cpp as bic
import numpy as np

from neuropil.decoding.filling import nearest_segments
from neuropil.models.ffn.flood import Flood, FloodContext
from neuropil.models.ffn.settings import logit
from neuropil.progress import progress
from neuropil.volumes import Box, Shape, VoxelSize
from neuropil.volumes.geometry import as_shape, paired_slices
from neuropil.volumes.graph import components

# The values that google/ffn's manual advises.
_ATTEMPTS = 8
_RECOVERED, _IOU, _DELETED = 0.6, 0.8, 0.02
_RADIUS, _ANALYSIS = 1.5, 0.68  # in fields of view; and as a share of that radius

Pair = tuple[int, int]


def agglomerate(scene: FloodContext, labels: np.ndarray, voxel_size: VoxelSize) -> np.ndarray:
    """Merge each pair of neighbouring segments for which a new flood from either covers both.

    Args:
        scene: the context that the labels were flooded in.
        labels: (z, y, x) ids of the context's shape.
        voxel_size: in nanometres, for finding where two segments are nearest.

    Returns:
        (z, y, x) ids. Each merged group has the lowest of its ids.
    """
    points = decision_points(labels[scene.core.slices], voxel_size)
    accepted: list[Pair] = []

    def trial(pair: Pair) -> Iterator[Flood]:
        point = as_shape(np.add(points[pair], scene.core.start))
        if (yield from _Resegmentation(scene, labels, pair, point).agrees()):
            accepted.append(pair)

    _run_batched(scene, map(trial, progress(points, "Pairs")))
    groups = components(int(labels.max()) + 1, np.array(accepted, int).reshape(-1, 2))
    return np.unique(groups, return_index=True)[1].astype(labels.dtype)[groups][labels]


def decision_points(labels: np.ndarray, voxel_size: VoxelSize) -> dict[Pair, Shape]:
    """Find the (z, y, x) voxel at which each pair of neighbouring segments comes nearest.

    `labels` are (z, y, x) ids. Segments are neighbours if they touch once all have been grown into
    the background. Each pair has its lower id first.
    """
    grown, gap = nearest_segments(labels, voxel_size)
    contacts = []
    for step in [(1, 0, 0), (0, 1, 0), (0, 0, 1)]:
        here, there = paired_slices(step)
        cut = grown[here] != grown[there]
        ids = np.sort([grown[here][cut], grown[there][cut]], axis=0)
        contacts.append(np.column_stack([*ids, gap[here][cut] + gap[there][cut], np.argwhere(cut)]))
    rows = np.concatenate(contacts)
    rows = rows[np.lexsort(rows[:, 2::-1].T)]
    points = {}
    for group in np.split(rows, np.flatnonzero(np.diff(rows[:, :2], axis=0).any(axis=1)) + 1):
        if len(group):
            tied = group[group[:, 2] == group[0, 2], 3:]
            central = np.square(tied - tied.mean(axis=0)).sum(axis=1).argmin()
            points[int(group[0, 0]), int(group[0, 1])] = as_shape(tied[central])
    return points


def _run_batched(context: FloodContext, trials: Iterator[Iterator[Flood]]) -> None:
    """Run trials in batches. Each yields a flood, and is resumed once that flood has ended."""
    running: dict[Iterator[Flood], Flood | None] = {}
    while True:
        running |= dict.fromkeys(itertools.islice(trials, max(context.batch - len(running), 0)))
        if not running:
            return
        for trial, flood in list(running.items()):
            while flood is None or flood.next_position() is None:
                if (flood := next(trial, None)) is None:
                    del running[trial]
                    break
                running[trial] = flood
        context.advance([flood for flood in running.values() if flood])


class _Resegmentation:
    """The box around one decision point, in which the pair is erased and others block moves."""

    def __init__(self, context: FloodContext, labels: np.ndarray, pair: Pair, point: Shape) -> None:
        self.context, self.labels, self.pair = context, labels, pair
        view, centre = context.view, Box.of((1, 1, 1), point)
        radius = np.array(context.settings.agglomeration_radius or np.multiply(view.size, _RADIUS))
        self.box = centre.grow(radius.round()) & context.core
        self.analysis = centre.grow((radius * _ANALYSIS).round()) & context.core
        reach = np.maximum(radius.round() - np.floor_divide(view.size, 2), 0)
        self.positions = centre.grow(reach) & context.positions
        self.originals = {own: labels[self.analysis.slices] == own for own in pair}

    def agrees(self) -> Generator[Flood, None, bool]:
        masks, deleted = [], []
        # Most pairs fail on the first flood, and that of the smaller segment is the shorter.
        for own in sorted(self.pair, key=lambda own: self.originals[own].sum()):
            flood = yield from self._recover(own)
            if flood is None:
                return False
            masks.append(mask := flood.canvas.read(self.analysis) >= 0)
            if (
                min(_covered_fraction(mask, original) for original in self.originals.values())
                <= _RECOVERED
            ):
                return False
            steps = zip(flood.path, flood.deleted, strict=True)
            deleted.append(
                sum(n for position, n in steps if position in self.analysis) / mask.sum()
            )
        return (
            _covered_fraction(masks[0] & masks[1], masks[0] | masks[1]) > _IOU
            and min(deleted) < _DELETED
        )

    def _recover(self, own: int) -> Generator[Flood, None, Flood | None]:
        """Flood from ever shallower points of a segment until most of it comes back."""
        if not (min(self.positions.shape) and all(map(np.any, self.originals.values()))):
            return None
        depth = bic.distance.distance_transform(self.labels[self.box.slices] == own)
        depth = depth[self.positions.relative_to(self.box).slices]
        inside, flood = logit(self.context.settings.segment_threshold), None
        for _ in range(_ATTEMPTS):
            if not depth.any():
                break
            seed = as_shape(
                np.add(np.unravel_index(depth.argmax(), depth.shape), self.positions.start)
            )
            yield (flood := Flood(self.context, seed, self._is_free))
            if (
                _covered_fraction(flood.canvas.read(self.analysis) >= inside, self.originals[own])
                >= _RECOVERED
            ):
                break
            tried = Box.of((1, 1, 1), seed).grow(self.context.view.deltas) & self.positions
            depth[tried.relative_to(self.positions).slices] = 0
        return flood

    def _is_free(self, position: Shape) -> bool:
        return position in self.positions and self.labels[position] in (0, *self.pair)


def _covered_fraction(mask: np.ndarray, of: np.ndarray) -> float:
    return np.count_nonzero(mask & of) / np.count_nonzero(of)
