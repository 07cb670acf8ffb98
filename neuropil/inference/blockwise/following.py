"""Following a user's seeds from block to block, in waves.

The first wave is the blocks that hold seeds. Where an object reaches a face, the block beyond is
in the next wave, and is seeded with what its neighbours have found in the overlap. A block may be
visited several times, and one that no object reaches is never read.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import skimage
from scipy import ndimage

from neuropil.annotations.points import read_points
from neuropil.annotations.tables import is_table
from neuropil.decoding.ranking import best_in_groups
from neuropil.errors import UserError
from neuropil.inference.blockwise.joining import FACES, Arrays
from neuropil.inference.blockwise.plan import Plan
from neuropil.inference.blockwise.region_joining import shells
from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.exclusion import confined
from neuropil.models.segmenter import Block, Segmenter
from neuropil.progress import progress
from neuropil.volumes import Box, Volume, open_volume
from neuropil.volumes.graph import components, numbered
from neuropil.volumes.location import Location

_LEAST = 4  # voxels of an object at a face, from which it is followed across
_REMEDIES = {
    "new_objects": "mode=follow new_objects=false",
    "fills": "fill=false",
    "corrections": "corrections=null",
}


def _takes_sections(model: Segmenter) -> bool:
    """Tell whether a model is seeded with a section's labels. The others flood from points."""
    return hasattr(model.settings, "seed_section")


def locate_seeds(model: Segmenter, image: Volume, region: Box) -> np.ndarray:
    """Check the model's seeds, and give those that are points as (point, 3) voxels of its own.

    If they are labels, there are no points, and the model's settings are given their section.
    """
    settings: Any = model.settings
    for option, remedy in _REMEDIES.items():
        if getattr(settings, option, None):
            raise UserError(
                f"Block by block, only the objects of seeds= are followed. Add {remedy}, or else "
                "engine=memory."
            )
    if _takes_sections(model) and not is_table(settings.seeds):
        source = str(Location.parse(settings.seeds).absolute())
        section = _seeded_section(open_volume(source), settings.seed_section, image, region)
        model.settings = replace(settings, seeds=source, seed_section=section)
        return np.zeros((0, 3), np.int64)
    points = read_points(settings.seeds, image.voxel_size, image.box).tolist()
    if outside := [point for point in points if point not in region]:
        raise UserError(
            f"The seed {outside[0]} lies outside the region to segment. Give seeds as [z,y,x] "
            "voxels of the input, or state their axes and unit in a header, as in x (nm)."
        )
    boxes = [model.preprocessing.model_box(Box.of((1, 1, 1), point)) for point in points]
    return np.array([box.start for box in boxes], np.int64).reshape(-1, 3)


def _seeded_section(seeds: Volume, section: int | None, image: Volume, region: Box) -> int:
    if seeds.shape not in (image.shape, (1, *image.shape[1:])):
        raise UserError(
            f"{seeds.name} has shape {seeds.shape}. Give labels of the input's shape, "
            f"{image.shape}, or of one of its sections."
        )
    depths = range(region.start[0], region.stop[0])
    if section is not None and section not in depths:
        raise UserError(f"seed_section must lie in the region, from {depths[0]} to {depths[-1]}.")
    for z in progress(depths, "Looking for seeds") if section is None else [section]:
        if any(
            seeds.read_ids(box).any() for box in _plane(seeds, region, z).blocks((1, 4096, 4096))
        ):
            return z
    raise UserError(f"{seeds.name} has no label in the region. Check it, and seed_section.")


def _plane(seeds: Volume, box: Box, z: int) -> Box:
    return Box.of((1, *box.shape[1:]), (min(z, seeds.shape[0] - 1), *box.start[1:])) & seeds.box


@dataclass(frozen=True)
class Following:
    """The tasks of the waves. Each stores the seeds' ids in a block and its overlap."""

    plan: Plan
    model: Segmenter

    def waves(self, points: np.ndarray) -> Iterator[list[int]]:
        """Yield the blocks of each wave, which must be done before the next is asked for."""
        plan, grid = self.plan, self.plan.grid
        plan.save("seeds", 0, {"points": points})
        boxes = [Box.of((1, 1, 1), point) for point in points]
        if not boxes:
            plane = Box.of((1, 1, 1), (self.model.settings.seed_section, 0, 0))
            z = self.model.preprocessing.model_box(plane).start[0]
            boxes = [Box.of((1, *grid.box.shape[1:]), (z, *grid.box.start[1:]))]
        blocks = {number for box in boxes for number in grid.touching(box)}
        same = [np.zeros((0, 2), np.int64)]
        for wave in itertools.count():
            yield sorted(blocks)
            reached = set[int]()
            for number in blocks:
                if "labels" in (result := plan.load(f"wave{wave}", number)):
                    reached.update(result["reached"].tolist())
                    same.append(result["same"])
            if not (blocks := reached):
                break
        names = components(len(points) + 1, np.concatenate(same))
        plan.save("seeds", 1, {"names": names.astype(np.uint64), "waves": np.array(wave + 1)})

    def _latest(self, number: int, before: int) -> Arrays:
        for wave in reversed(range(before)):
            if self.plan.result(f"wave{wave}", number).exists():
                found = self.plan.load(f"wave{wave}", number)
                return found if "labels" in found else {}
        return {}

    def visit(self, block: Block, number: int, wave: int) -> Arrays:
        """Follow what has newly come to a block, and give the arrays to store."""
        outer, earlier = self.plan.outer(number), self._latest(number, wave)
        own = self.plan.grid[number].relative_to(outer)
        before = earlier.get("labels", np.zeros(outer.shape, np.uint64))
        tried, same = earlier.get("tried", np.zeros(outer.shape, bool)), np.zeros((0, 2), np.int64)
        if wave:
            labels, same = self._continued(block, before, self._incoming(number, wave), own, tried)
        else:
            labels = self._begun(block, number)
        grown = shells((labels != before)[own.slices], (1, 1, 1))
        steps = [step for step, face in zip(FACES, grown, strict=True) if face.any()]
        beyond = [Box.of(own.shape, np.add(self.plan.grid[number].start, step)) for step in steps]
        boxes = [box for each in beyond if (box := each & self.plan.grid.box) == each]
        reached = {other for box in boxes for other in self.plan.grid.touching(box)} - {number}
        stored = {"labels": labels, "tried": tried, "same": same}
        padded = np.array(block.padding is not None)
        return {**stored, "reached": np.array(sorted(reached), int), "padded": padded}

    def _begun(self, block: Block, number: int) -> np.ndarray:
        outer, points = self.plan.outer(number), self.plan.load("seeds", 0)["points"]
        if len(points):
            inside = np.flatnonzero(((points >= outer.start) & (points < outer.stop)).all(axis=1))
            return self._flooded(block, points[inside] - outer.start, inside + 1)
        if not self.seed_labels(number).any():
            return np.zeros(outer.shape, np.uint64)
        return self._labels(block)

    def seed_labels(self, number: int) -> np.ndarray:
        """Read the user's (1, y, x) labels in a block of the first wave. Points give one 0."""
        if len(self.plan.load("seeds", 0)["points"]):
            return np.zeros((1, 1, 1), np.uint64)
        settings, scale = self.model.settings, self.model.preprocessing
        seeds, box = open_volume(settings.seeds), scale.file_box(self.plan.outer(number))
        return seeds.read_ids(_plane(seeds, box, settings.seed_section))

    def _labels(self, block: Block) -> np.ndarray:
        return confined(self.model, block, self.model.segment_block(block).labels).astype(np.uint64)

    def _flooded(self, block: Block, points: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Flood from (point, 3) voxels of the core. Each object gets the id of its first point."""
        labels = self._labels(replace(block, seed_points=points + block.core.start))
        names = np.zeros(int(labels.max()) + 1, np.uint64)
        names[labels[*points.T][::-1]] = ids[::-1]
        names[0] = 0
        return names[labels]

    def _incoming(self, number: int, wave: int) -> np.ndarray:
        """Collect the neighbours' labels in a block's box. Each has priority in its own part."""
        plan, outer = self.plan, self.plan.outer(number)
        labels = np.zeros(outer.shape, np.uint64)
        for other in set(plan.grid.touching(outer)) - {number}:
            if found := self._latest(other, wave):
                theirs, box = found["labels"], plan.outer(other)
                shared, their_own = box & outer, plan.grid[other] & outer
                target = labels[shared.relative_to(outer).slices]
                np.copyto(target, theirs[shared.relative_to(box).slices], where=target == 0)
                part = theirs[their_own.relative_to(box).slices]
                np.copyto(labels[their_own.relative_to(outer).slices], part, where=part != 0)
        return labels

    def _continued(
        self, block: Block, labels: np.ndarray, incoming: np.ndarray, own: Box, tried: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the objects that come in at the faces. Also give the ids that prove to be one."""
        rim = np.zeros(labels.shape, bool)
        rim[(own.grow((1, 1, 1)) & Box.of(rim.shape)).slices] = True
        rim[own.slices] = False
        _, compact = numbered(incoming)
        entries = skimage.measure.label(compact * rim, connectivity=1)
        voxels = entries.nonzero()
        entry = entries[voxels]
        sizes = np.bincount(entry, minlength=1)
        while True:
            known = np.bincount(entry, (labels[voxels] != 0) | tried[voxels], len(sizes))
            if not (new := ((sizes >= _LEAST) & (known < sizes / 2))[entry]).any():
                break
            if _takes_sections(self.model):
                z = int(np.bincount(voxels[0][new]).argmax())
                new &= np.isin(entry, entry[voxels[0] == z])
                plane = np.where(labels[z], labels[z], incoming[z])
                found = self._labels(replace(block, seed_labels=(z, plane)))
            else:
                inside = (compact != 0) & ~skimage.segmentation.find_boundaries(compact)
                size = self.model.preprocessing.model_voxel_size
                depth = ndimage.distance_transform_edt(inside, size)[voxels]
                deepest = best_in_groups(entry, depth)
                points = np.transpose(voxels)[deepest[new[deepest]]]
                found = self._flooded(block, points, incoming[*points.T])
            tried[voxels] |= new
            labels = np.where(labels, labels, found)
        if _takes_sections(self.model) or not len(entry):
            return labels, np.zeros((0, 2), np.int64)
        entered, mine, shared = count_overlaps(labels[voxels], entry).astype(np.int64).T
        theirs = np.zeros(len(sizes), np.int64)
        theirs[entry] = incoming[voxels]
        agree = (shared > sizes[entered] / 2) & (shared >= _LEAST) & (mine != 0)
        return labels, np.stack([theirs[entered], mine], axis=1)[agree]

    def stored(self, number: int) -> Arrays:
        """Give a block's arrays for the writing of the output, after the last wave."""
        outcome = self.plan.load("seeds", 1)
        if not (found := self._latest(number, int(outcome["waves"]))):
            return {}
        own = self.plan.grid[number].relative_to(self.plan.outer(number))
        ids, labels = numbered(found["labels"][own.slices])
        names = ids if _takes_sections(self.model) else outcome["names"][ids]
        arrays = {"labels": labels.astype(np.uint32), "count": np.array(len(ids) - 1)}
        return {**arrays, "names": names, "padded": found["padded"]}
