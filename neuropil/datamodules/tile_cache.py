"""Patches of stacks that do not fit in memory."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from torch.utils.data import Dataset

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import Example, Patches, PatchRequest
from neuropil.datamodules.stacks import Patch, Stack
from neuropil.errors import UserError
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

TILES = 8
"""Are in memory at a time."""


def tile_shape(whole: Shape, voxels: float, voxel_size: Sequence[float]) -> Shape:
    """Cuts `whole` evenly into parts of at most so many voxels, as near to cubes as can be."""
    counts = np.ones(3, int)
    while np.prod(shape := -(whole // -counts), dtype=float) > max(voxels, 1):
        counts[np.argmax((shape - 1) * voxel_size)] += 1
    return as_shape(shape)


class TileCachePatches(Dataset[Example]):
    """Holds a few random tiles, and draws others when it has used about all their voxels once.

    As in `Patches`, the n-th example depends on nothing but n and the seed.
    """

    def __init__(
        self,
        stacks: Sequence[Stack],
        preprocessing: Preprocessing,
        voxels: int,
        request: PatchRequest,
        patches_of: Callable[[Sequence[Patch]], Patches],
        seed: int,
    ) -> None:
        self.preprocessing, self.request, self.seed = preprocessing, request, seed
        self.patches_of, self.tiles = patches_of, list[tuple[Stack, Box]]()
        for stack in stacks:
            whole = preprocessing.model_box(stack.image.box)
            shape = tile_shape(whole.shape, voxels / TILES, preprocessing.model_voxel_size)
            self.tiles += [(stack, box) for box in whole.blocks(shape)]
        self.turn_length = math.ceil(voxels / np.prod(request.shape))
        self._held: dict[int, Patches] = {}
        self._hold(0)  # a flaw should show now

    def _hold(self, turn: int) -> Patches:
        if turn not in self._held:
            self._held.clear()
            loaded: list[Patch] = []
            for index in np.random.default_rng([self.seed, turn, 1]).permutation(len(self.tiles)):
                stack, box = self.tiles[index]
                if tile := stack.load_part(self.preprocessing, box):
                    loaded.append(tile)
                if len(loaded) == TILES:
                    break
            if not loaded:
                raise UserError(
                    f"{stack.labels.name} has no labelled object. Check it, and the mask."
                )
            self._held[turn] = self.patches_of(loaded)
        return self._held[turn]

    def compute_cues(self) -> None:
        """Nothing: each turn does so for its own tiles."""

    def __getitem__(self, index: int) -> Example:
        patches = self._hold(index // self.turn_length)
        patches.compute_cues()
        return patches[index]
