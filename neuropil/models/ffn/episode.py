"""The moves within one training example (section 3.2)."""

import itertools
from collections.abc import Iterator
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from neuropil.models.ffn.movement import FieldOfView, MoveQueue, face_maxima
from neuropil.models.ffn.settings import FloodSettings, logit
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

Policy = Literal["fixed", "face_maxima"]
"""`fixed` tries the 26 neighbours of the centre. `face_maxima` moves as inference does."""


def example_shape(view: FieldOfView, policy: Policy) -> Shape:
    """Return the (z, y, x) size in voxels of a training example that has room for the moves."""
    moves = 1 if policy == "fixed" else 2
    return as_shape(n + 2 * moves * d for n, d in zip(view.size, view.deltas, strict=True))


class Episode:
    """The moves of the field of view over one training example, and the mask that they build.

    `example` holds (z, y, x) tensors, as `central_object` makes them. The mask starts at the
    probability `pad_value`, with a seed at its centre. `box` is the current field of view, or None
    after the last move.
    """

    def __init__(
        self,
        example: dict[str, Tensor],
        view: FieldOfView,
        policy: Policy,
        pad_value: float,
        settings: FloodSettings,
    ) -> None:
        self.example, self.view, self.threshold = example, view, logit(settings.move_threshold)
        self.canvas = np.full(example["image"].shape, logit(pad_value), np.float32)
        self.centre = as_shape(n // 2 for n in self.canvas.shape)
        self.canvas[self.centre] = logit(settings.seed_value)
        self._positions = self._fixed() if policy == "fixed" else self._face_maxima()
        self.box: Box | None = view.at(next(self._positions))

    def field(self) -> dict[str, Tensor]:
        """Crop the example to the current field of view, and add the logits there as `mask`.

        Those stay on the CPU, so that a whole batch of them is uploaded at once.
        """
        assert self.box
        mask = torch.from_numpy(self.canvas[self.box.slices])
        return {name: part[self.box.slices] for name, part in self.example.items()} | {"mask": mask}

    def move_on(self, logits: np.ndarray) -> None:
        """Write the (z, y, x) logits predicted for the current field of view, and go to the next.

        Training writes the network's output as it is, without the split bias.
        """
        assert self.box
        self.canvas[self.box.slices] = logits
        position = next(self._positions, None)
        self.box = self.view.at(position) if position else None

    def _fixed(self) -> Iterator[Shape]:
        yield self.centre
        axes = (
            sorted({c - d, c, c + d}) for c, d in zip(self.centre, self.view.deltas, strict=True)
        )
        others = [as_shape(each) for each in itertools.product(*axes) if each != self.centre]
        for index in torch.randperm(len(others)).tolist():
            if self.canvas[others[index]] >= self.threshold:
                yield others[index]

    def _face_maxima(self) -> Iterator[Shape]:
        whole, deltas = Box.of(self.canvas.shape), self.view.deltas
        allowed, inside = self.view.positions_in(whole), self.example["inside"].cpu().numpy()

        def is_valid(voxel: Shape) -> bool:
            return voxel in allowed and inside[voxel] and self.canvas[voxel] >= self.threshold

        queue, position = MoveQueue(self.centre, deltas), self.centre
        while True:
            yield position
            queue.visit(position, face_maxima(self.canvas, whole, position, deltas, self.threshold))
            if (following := queue.peek(is_valid)) is None:
                return
            position = following
