"""The short floods that the fast FFN trains on."""

import numpy as np
from scipy import ndimage

from neuropil.models.ffn.movement import FieldOfView, face_maxima
from neuropil.models.ffn.settings import logit
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

_OWN_MOVE = logit(0.7)  # below any threshold of inference, so that more wrong moves are met
_STRAY_DEPTH = 4  # voxels beyond the object's border


class TrainingFlood:
    """One object's canvas in a patch, and the position of its field of view.

    Args:
        labels: (z, y, x) true ids.
        known: (z, y, x), true where the ids are known.
        seed: the voxel that names the target.
        seed_value: the probability that the canvas starts with there.
    """

    def __init__(
        self,
        labels: np.ndarray,
        known: np.ndarray,
        seed: Shape,
        view: FieldOfView,
        seed_value: float,
    ) -> None:
        self.view, self.position, self.seed_logit = view, seed, logit(seed_value)
        self.allowed = view.positions_in(Box.of(labels.shape))
        self.target = (labels == labels[seed]) & (labels[seed] != 0)
        self.known = known & known[seed]
        self.canvas = np.zeros(labels.shape, np.float32)
        self.canvas[seed] = self.seed_logit

    @property
    def box(self) -> Box:
        """The present field of view."""
        return self.view.at(self.position)

    def move(self, logits: np.ndarray, guided: bool, rng: np.random.Generator) -> None:
        """Write the network's output, and move to a face's maximum: in the target, if `guided`."""
        box = self.box
        self.canvas[box.slices] = logits
        if guided:
            logits = np.where(self.target[box.slices], logits, -np.inf)
        moves = face_maxima(
            logits, box, self.position, self.view.deltas, 0 if guided else _OWN_MOVE
        )
        moves = [move for move in moves if move in self.allowed] or [self.position]
        self.position = moves[rng.integers(len(moves))]

    def stray(self, rng: np.random.Generator) -> None:
        """Move just across the target's border, and half of the time let the mask spill there."""
        inner = self.allowed.slices
        size = (2 * _STRAY_DEPTH // (3 - self.view.stride[0]) ** 2 + 1, *[2 * _STRAY_DEPTH + 1] * 2)
        near = ndimage.maximum_filter(self.target[inner] & (self.canvas[inner] > 0), size)
        if len(voxels := np.argwhere(near & ~self.target[inner] & self.known[inner])):
            self.position = as_shape(rng.choice(voxels) + self.allowed.start)
            if rng.random() < 0.5:
                radius = int(rng.integers(3))
                spill = Box.of((1, 1, 1), self.position)
                spill = spill.grow((radius * (self.view.stride[0] - 1), radius, radius))
                self.canvas[spill.slices] = self.seed_logit
