"""The dataset of the shipped weights `general`: real and synthetic tissue, strongly randomised."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from neuropil.datamodules.augmentation import Augmentation
from neuropil.datamodules.phantom.block import SyntheticBlock
from neuropil.datamodules.phantom.smoothing import redrawn
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.public import FIBSEM, SNEMI3D, PublicDataModule
from neuropil.datamodules.randomisation import (
    ImagedBlock,
    Randomisation,
    RandomisedPatches,
    TissueBlock,
)
from neuropil.datamodules.sampling import Patches, PatchRequest, UniformCentres
from neuropil.datamodules.sectioning import Lengths
from neuropil.datamodules.stacks import Splits, Stack
from neuropil.errors import UserError
from neuropil.progress import progress
from neuropil.volumes import Volume, VoxelSize
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.graph import numbered

_SIZE = VoxelSize(30, 6, 6)
_FINER = VoxelSize(6.5, 6.5, 6.5)  # FIB-25 is soft and its cells are wide, so it is shrunk too
_DRAWN_STACKS = 48


@dataclass(frozen=True)
class Shares:
    """How often each source gives a patch. One whose share is 0 is not read."""

    snemi3d: NonNegativeFloat = 0.33
    fibsem: NonNegativeFloat = 0.2
    fibsem_sample1: NonNegativeFloat = 0.0
    restained: NonNegativeFloat = 0.08
    """The cells of FIB-25, with synthetic organelles and stain."""
    synthetic: NonNegativeFloat = 0.36


@dataclass(kw_only=True, eq=False)
class Mixed(PublicDataModule):
    """The training sections of SNEMI3D and FIB-25, and synthetic tissue, under `randomisation`.

    It validates on their validation sections, or with neither on synthetic tissue.
    """

    shares: Shares = field(default_factory=Shares)
    randomisation: Randomisation = field(default_factory=Randomisation)
    """It takes the place of `augmentation`."""
    blocks: PositiveInt = 10
    """The number of synthetic blocks."""
    side: Annotated[int, Field(ge=32)] = 208
    """The side of each block, in voxels of 8 nm."""
    tissue: NonNegativeInt = 0
    """The random seed of the blocks."""
    pixel_range: Lengths = (8.0, 12.5)
    """The pixel sizes in nanometres to which inference resamples an image."""

    @property
    def preprocessing(self) -> Preprocessing:
        """The preprocessing of a model of many scales. Its voxel size is only a fallback."""
        if self.mean is not None or (self.downscale, *self.resampling) != (1, 1, 1, 1):
            raise UserError(
                "data=mixed draws the scale and the greys of each patch. Leave out data.downscale, "
                "data.resampling and data.mean; data.randomisation has the ranges."
            )
        return Preprocessing(_SIZE, 2, padding=self.padding, pixel_range=self.pixel_range)

    @cached_property
    def _real(self) -> dict[str, Splits]:
        shares, real = self.shares, {}
        if shares.snemi3d:
            real["snemi3d"] = SNEMI3D(root=self.root, mirror=self.mirror).open_splits()
        if shares.fibsem or shares.restained or shares.fibsem_sample1:
            fibsem = FIBSEM(root=self.root, mirror=self.mirror, sample1=shares.fibsem_sample1 > 0)
            real["fibsem"] = fibsem.open_splits()
        return real

    @property
    def generated(self) -> bool:
        return not self._real

    def open_splits(self) -> Splits:
        if not any(vars(self.shares).values()):
            raise UserError("Every one of data.shares is 0. Raise one.")
        if not (real := self._real.values()):
            return Splits(*([self._synthetic_stack(number)] for number in range(3)))
        parts = ("train", "validation", "test")
        return Splits(*([s for each in real for s in getattr(each, part)] for part in parts))

    def _synthetic_stack(self, number: int) -> Stack:
        rng = np.random.default_rng([self.tissue, 1, number])
        block, shape = SyntheticBlock.generate(self.side, rng), (16, self.side, self.side)
        patch, name = Randomisation().draw([block], [1], shape, rng), f"synthetic stack {number}"
        return Stack(Volume(patch.image, name), Volume(patch.labels, name), VoxelSize(30, 12, 12))

    @cached_property
    def _sources(self) -> list[tuple[TissueBlock, float]]:
        shares, sources = self.shares, list[tuple[TissueBlock, float]]()
        rng = np.random.default_rng([self.tissue, 0])
        if shares.snemi3d:
            sources.append((ImagedBlock.of(self._real["snemi3d"].train[0]), shares.snemi3d))
        fibsem = self._real["fibsem"].train if "fibsem" in self._real else []
        if shares.fibsem:
            imaged = ImagedBlock.of(fibsem[0])
            finer = replace(imaged, voxel_size=_FINER)
            sources += [(imaged, 0.6 * shares.fibsem), (finer, 0.4 * shares.fibsem)]
        if shares.fibsem_sample1:
            sources.append((ImagedBlock.of(fibsem[1]), shares.fibsem_sample1))
        if shares.restained:
            cells = redrawn(numbered(fibsem[0].labels.read_ids())[1], 1, rng)
            sources.append((SyntheticBlock.of(cells, rng), shares.restained))
        for _ in progress(range(self.blocks if shares.synthetic else 0), "Synthetic tissue"):
            sources.append(
                (SyntheticBlock.generate(self.side, rng), shares.synthetic / self.blocks)
            )
        return sources

    def serve(self, request: PatchRequest, preprocessing: Preprocessing, seed: int) -> None:
        """Read and generate the tissue, and get ready to yield the patches that a model asks for.

        A model that needs cues, or picks its own centres, gets them from stacks drawn beforehand.
        """
        self._served_by_caller = True
        blocks, shares = zip(*self._sources, strict=True)
        if request.cue is None and request.centres is UniformCentres:
            how = self.randomisation, request, seed, self._transforms
            self.patches = RandomisedPatches(blocks, shares, *how)  # type: ignore[assignment]
            return
        rng, shape = np.random.default_rng(seed), as_shape(np.multiply(request.shape, 2))
        stacks = [self.randomisation.draw(blocks, shares, shape, rng) for _ in range(_DRAWN_STACKS)]
        flips, size = Augmentation(flip=True, transpose=True), preprocessing.model_voxel_size
        stacks = [each for each in stacks if each.mask.any()]
        self.patches = Patches(stacks, request, flips, size, seed, self._transforms)
