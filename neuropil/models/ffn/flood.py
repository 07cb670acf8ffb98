"""Growing one object from a seed (section 3.2)."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from neuropil.decoding.finite import check_finite
from neuropil.models.ffn.canvas import Canvas, apply_split_bias
from neuropil.models.ffn.movement import FieldOfView, MoveQueue, face_maxima
from neuropil.models.ffn.settings import FloodSettings, logit
from neuropil.volumes import Box, Shape

log = logging.getLogger(__name__)

Predict = Callable[[Sequence[Box], np.ndarray], np.ndarray]
"""Maps a batch of fields of view and their mask logits (batch, z, y, x) to updated logits."""

_CONFIDENT = logit(0.8)


@dataclass
class FloodContext:
    """What all floods of one image share: the network, the geometry and the settings.

    `shape` is that of the padded image, and all boxes and positions are in its voxels. `batch` is
    the number of floods in one call of `predict`. `calls` counts the fields of view so far.
    """

    predict: Predict
    shape: Shape
    core: Box
    """The voxels that get labels. The rest is padding."""
    view: FieldOfView
    pad_value: float
    """The probability that the network is shown for a voxel that it has not written."""
    settings: FloodSettings
    batch: int = 1
    calls: int = 0
    no_tissue: np.ndarray | None = None
    """Boolean (z, y, x): the canvas around aligned sections, which no flood moves into."""
    call_map: np.ndarray = field(init=False)
    """How many fields of view have covered each voxel."""

    def __post_init__(self) -> None:
        self.call_map = np.zeros(self.shape, np.uint32)
        self.positions = self.core & self.view.positions_in(Box.of(self.shape))

    def advance(self, floods: Sequence["Flood"]) -> None:
        """Move each flood by one step, in one call of the network. Each must have a step left."""
        steps = []
        for flood in floods:
            position = flood.next_position()
            assert position is not None
            old = flood.canvas.read(box := self.view.at(position))
            if self._is_settled(old):
                flood.update(position, old, old)
            else:
                steps.append((flood, position, box, old))
        if not steps:
            return
        masks = np.stack([old for *_, old in steps])
        masks[np.isnan(masks)] = logit(self.pad_value)
        predicted = self._in_batches([box for _, _, box, _ in steps], masks)
        for (flood, position, box, old), new in zip(steps, predicted, strict=True):
            flood.update(position, old, new)
            self.call_map[box.slices] += 1
        self.calls += len(steps)

    def _in_batches(self, boxes: Sequence[Box], masks: np.ndarray) -> np.ndarray:
        """Predict in batches. If the GPU runs out of memory, `batch` is halved for good."""
        try:
            if len(boxes) <= self.batch:
                return check_finite(self.predict(boxes, masks))
        except torch.OutOfMemoryError:
            if len(boxes) == 1:
                raise
            self.batch = len(boxes) // 2
            log.warning("The GPU has run out of memory. Going on in batches of %d.", self.batch)
        size = self.batch
        parts = [slice(first, first + size) for first in range(0, len(boxes), size)]
        return np.concatenate([self._in_batches(boxes[part], masks[part]) for part in parts])

    def _is_settled(self, logits: np.ndarray) -> bool:
        """Tell whether so few voxels are unwritten or uncertain that the call can be skipped."""
        limit = self.settings.skip_settled
        return (
            limit > 0 and 1 - int(np.count_nonzero(abs(logits) >= _CONFIDENT)) / logits.size < limit
        )


class Flood:
    """One growing object: its mask, and the positions that its field of view has yet to visit.

    Args:
        scene: the image's `FloodContext`.
        seed: the (z, y, x) voxel that it starts from.
        is_free: tells whether the field of view may move to a voxel.
    """

    def __init__(self, scene: FloodContext, seed: Shape, is_free: Callable[[Shape], bool]) -> None:
        self.context, self.seed, self.is_free = scene, seed, is_free
        self.threshold = np.float32(logit(scene.settings.move_threshold))
        self.canvas, self.queue = Canvas(), MoveQueue(seed, scene.view.deltas)
        self.canvas.write(
            Box.of((1, 1, 1), seed), np.full((1, 1, 1), logit(scene.settings.seed_value))
        )
        self.path: list[Shape] = []
        self.blocked: list[Shape] = []
        self.deleted: list[int] = []
        """For each step, the voxels that it took from surely inside the object to outside."""

    @property
    def holds_seed(self) -> bool:
        """Whether the seed is still in the mask. If not, the flood has left its object."""
        settings = self.context.settings
        needed = np.float32(logit(settings.seed_threshold or settings.move_threshold))
        return bool(self.canvas[self.seed] >= needed)

    def next_position(self) -> Shape | None:
        """Return the (z, y, x) centre of the next field of view, or None if the flood has ended."""
        return self.queue.peek(self._is_valid) if self.holds_seed else None

    def _is_valid(self, position: Shape) -> bool:
        if not (position in self.context.positions and self.canvas[position] >= self.threshold):
            return False
        if self.context.no_tissue is not None and self.context.no_tissue[position]:
            return False
        if not (free := self.is_free(position)):
            self.blocked.append(position)
        return free

    def update(self, position: Shape, old: np.ndarray, new: np.ndarray) -> None:
        """Write the prediction at `position` to the mask, and queue the moves that it allows.

        `old` and `new` are the (z, y, x) logits of the field of view before and after the network.
        """
        view, settings = self.context.view, self.context.settings
        self.path.append(position)
        self.deleted.append(int(np.count_nonzero((old >= _CONFIDENT) & (new < 0))))
        active = np.count_nonzero(new >= self.threshold) / new.size
        if settings.split_bias and active > settings.split_bias_share:
            new = apply_split_bias(old, new)
        self.canvas.write(box := view.at(position), new)
        if (real := box & self.context.core) != box:  # a face's one move must not go to the padding
            part = new[real.relative_to(box).slices]
            new = np.pad(part, real.padding_to(box), constant_values=-np.inf)
        moves = face_maxima(new, box, position, view.deltas, float(self.threshold))
        self.queue.visit(position, moves)
