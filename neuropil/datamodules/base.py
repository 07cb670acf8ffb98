"""What all datasets share: preprocessing, augmentation and loaders."""

import logging
import os
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pydantic import PositiveFloat
from pytorch_lightning import LightningDataModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping, Timer
from torch.utils.data import DataLoader

from neuropil.cores import usable_cores
from neuropil.datamodules.augmentation import Augmentation
from neuropil.datamodules.completed import CompletedLoader, CompletedPatches
from neuropil.datamodules.loaders import EndlessSampler, stack_loader
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import Patches, PatchRequest
from neuropil.datamodules.scale import adapted, resampled_for
from neuropil.datamodules.stacks import Splits, Stack
from neuropil.datamodules.tile_cache import TileCacheLoader, TileCachePatches, tile_shape
from neuropil.datamodules.transforms import Transforms
from neuropil.errors import UserError
from neuropil.parts import Part
from neuropil.volumes import Box, VoxelSize
from neuropil.volumes.padding import PaddingValue

log = logging.getLogger(__name__)

_VOXEL_BYTES = 17  # image, label, mask and cue


@dataclass(kw_only=True, eq=False)
class StackDataModule(LightningDataModule, ABC):
    """The base of all datasets. A subclass says which stacks it has, in `open_splits`."""

    downscale: int = 1
    mean: float | None = None
    std: float | None = None
    augmentation: Augmentation = field(default_factory=Augmentation)
    workers: int | None = None
    """Loader processes for each rank. By default none on a CPU, whose cores the model needs."""
    memory_gb: PositiveFloat = 4
    """The gigabytes of training stacks that a process holds. More go through a tile cache."""
    padding: PaddingValue = "auto"
    """The grey value of the canvas around aligned sections, or "auto" or "none"."""
    transforms: list[Part] | None = None
    """Each is called as `transform(patch, rng)`, in order and after `augmentation`."""
    resampling: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = (1.0, 1.0, 1.0)
    """Further (z, y, x) factors by which the first stack is resampled. The others match it."""

    def __post_init__(self) -> None:
        super().__init__()
        self._transforms = Transforms(self.transforms or ())
        self._served_by_caller = False

    @abstractmethod
    def open_splits(self) -> Splits:
        """Open the files, after downloading any that are missing."""

    @cached_property
    def splits(self) -> Splits:
        """The stacks, opened once. A validation stack too large for memory is cut to its middle."""
        splits = self.open_splits()
        return replace(splits, validation=list(map(self._fitted, splits.validation)))

    @cached_property
    def validation_caveats(self) -> list[str]:
        """A sentence on each reason why the validation scores mean little. By default, none."""
        return []

    @property
    def generated(self) -> bool:
        """Whether the stacks follow from the options alone, so that no file can change them."""
        return False

    @property
    def _voxels(self) -> int:
        """The number of voxels, at the model's scale, that fit in `memory_gb`."""
        return int(self.memory_gb * 1e9 / _VOXEL_BYTES)

    def _fitted(self, stack: Stack) -> Stack:
        """Cut a stack to its middle if segmenting it would take too much memory."""
        whole, voxels = stack.image.shape, self._voxels * self.downscale**2 / 4
        voxels *= float(np.prod(self.resampling))
        if (shape := tile_shape(whole, voxels, stack.voxel_size)) == whole:
            return stack
        log.warning("Validating on the middle %s of %s; see data.memory_gb.", shape, whole)
        return stack.crop(Box.of(shape, np.subtract(whole, shape) // 2))

    @property
    def preprocessing(self) -> Preprocessing:
        """The downscaling and normalisation that a new model gets for this data."""
        voxel_size = self.splits.train[0].voxel_size
        z, y, x = self.resampling
        greys = self.mean, self.std, self.padding
        return Preprocessing(voxel_size, self.downscale, *greys, resampling=(z, y, x))

    def setup(self, stage: str) -> None:
        """Under a stock Trainer, adapt the model to this data and get its patches ready.

        The model keeps its scale and its grey values, unless this data states its own.
        """
        model: Any = self.trainer.lightning_module if self.trainer else None
        if stage != "fit" or self._served_by_caller or not hasattr(model, "patch_request"):
            return
        if not model.learns:
            raise UserError(f"A {type(model).__name__} has no weights. Train its earlier stage.")
        own, first, trained = self.preprocessing, self.splits.train[0], model.preprocessing
        if (own.factors == 1).all():
            scale = adapted(trained, first.image.name, first.voxel_size)
            own = replace(own, downscale=scale.downscale, resampling=scale.resampling)
        if self.mean is None:
            own = replace(own, mean=trained.mean, std=trained.std)
        stage_model = model
        while stage_model:
            stage_model.preprocessing, stage_model = own, stage_model.earlier
        self.serve(model.patch_request(), own, int(os.environ.get("PL_GLOBAL_SEED", 0)))
        self._served_by_caller = False  # so the next fit serves its own model

    def serve(self, request: PatchRequest, preprocessing: Preprocessing, seed: int) -> None:
        """Read the training stacks, and get ready to yield the patches that a model asks for."""
        self._served_by_caller = True
        stacks, voxel_size = self.splits.train, preprocessing.model_voxel_size
        patches_of = partial(
            Patches,
            request=request,
            augmentation=self.augmentation,
            voxel_size=voxel_size,
            seed=seed,
            transforms=self._transforms,
        )
        self.patches: Patches | TileCachePatches | CompletedPatches
        scales = [resampled_for(preprocessing, each.voxel_size) for each in stacks]
        pairs = list(zip(stacks, scales, strict=True))
        for stack, scale in pairs:
            if (scale.factors != preprocessing.factors).any():
                seen = VoxelSize(*(scale.factors * stack.voxel_size).round(1).tolist())
                log.info("%s is resampled from %s to %s", stack.image.name, stack.voxel_size, seen)
        voxels = sum(np.prod(stack.image.shape / scale.factors) for stack, scale in pairs)
        if voxels > self._voxels:
            self.patches = TileCachePatches(
                stacks, preprocessing, self._voxels, request, patches_of, seed
            )
        else:
            self.patches = patches_of([stack.load(scale) for stack, scale in pairs])
        if any(stack.profiles for stack in stacks):
            if request.takes_links:
                self.patches = CompletedPatches(self.patches, patches_of)
            elif request.shape[0] > 1:
                log.warning(
                    "The labels say nothing about links between sections, and this model cannot "
                    "leave those out: it may learn to link nothing. `neuropil inspect` plans a run "
                    "that keeps them."
                )
        for stack in self.splits.validation:  # a flaw should show now, not after hours of training
            stack.load(resampled_for(preprocessing, stack.voxel_size))

    def train_dataloader(self) -> DataLoader:
        """Give an endless loader of patches.

        Ranks take turns at one series of patches, and a resumed run skips those that it has used.
        """
        trainer, batch_size = self.trainer, self.patches.request.batch_size
        assert isinstance(trainer, Trainer)
        limited = trainer.max_steps > 0 or isinstance(trainer.limit_train_batches, int)
        if not (limited or any(isinstance(c, Timer | EarlyStopping) for c in trainer.callbacks)):  # type: ignore[attr-defined]
            raise UserError(
                "The series of patches has no end, so neither has an epoch. Give the Trainer "
                "max_steps, or limit_train_batches as the length of an epoch."
            )
        self.patches.compute_cues()
        ranks, on_cpu = trainer.world_size, trainer.strategy.root_device.type == "cpu"
        each_step = trainer.accumulate_grad_batches * batch_size * ranks
        spare_cores = usable_cores(trainer.num_devices) - 1
        automatic = 0 if on_cpu else max(0, min(8, spare_cores))
        workers = automatic if self.workers is None else self.workers
        loader: type[DataLoader] = DataLoader
        if isinstance(self.patches, CompletedPatches):
            # Workers cannot share the tiles that only some of the examples come from.
            workers *= not isinstance(self.patches.given, TileCachePatches)
            loader = CompletedLoader if workers else DataLoader
        elif workers and isinstance(self.patches, TileCachePatches):
            loader = TileCacheLoader
        return loader(
            self.patches,
            batch_size,
            sampler=EndlessSampler(
                lambda: trainer.global_step * each_step + trainer.global_rank, ranks
            ),
            num_workers=workers,
            # A rank that we spawned would spawn its workers too, each with a copy of the stacks.
            multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
            pin_memory=trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> DataLoader:
        """Give the numbers of the validation stacks, which the model segments whole."""
        return stack_loader(self.splits.validation)

    def test_dataloader(self) -> DataLoader:
        """Give the numbers of the test stacks, or with a warning those of the validation stacks."""
        if not self.splits.test:
            log.warning(
                "This dataset has no test volume, so the validation volume is scored. If that "
                "chose the model, the scores flatter it."
            )
        return stack_loader(self.splits.test or self.splits.validation)

    def predict_dataloader(self) -> DataLoader:
        """Give the numbers of the test stacks, or else those of the validation stacks."""
        return stack_loader(self.splits.test or self.splits.validation)
