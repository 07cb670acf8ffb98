"""What all datasets share: preprocessing, augmentation and loaders."""

import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import torch
from pytorch_lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, TensorDataset

from neuropil.datamodules.augmentation import Augmentation
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import Patches, PatchRequest
from neuropil.datamodules.stacks import Splits


@dataclass(frozen=True)
class _Endless:
    """Indices without a length, so that Lightning counts steps and never ends an epoch."""

    first: int
    stride: int

    def __iter__(self) -> Iterator[int]:
        return itertools.count(self.first, self.stride)


@dataclass(kw_only=True, eq=False)
class StackDataModule(LightningDataModule, ABC):
    """A dataset is a subclass that says which stacks it has, in `open_splits`."""

    downscale: int = 1
    mean: float | None = None
    std: float | None = None
    augmentation: Augmentation = field(default_factory=Augmentation)
    workers: int | None = None
    """Loader processes for each rank. By default none on a CPU, whose cores the model needs."""

    def __post_init__(self) -> None:
        super().__init__()

    @abstractmethod
    def open_splits(self) -> Splits:
        """Open the files, after downloading any that are missing."""

    @cached_property
    def splits(self) -> Splits:
        return self.open_splits()

    @property
    def preprocessing(self) -> Preprocessing:
        voxel_size = self.splits.train[0].voxel_size
        return Preprocessing(voxel_size, self.downscale, self.mean, self.std)

    def serve(self, request: PatchRequest, preprocessing: Preprocessing, seed: int) -> None:
        """Read the training stacks, and get ready to yield the patches that a model asks for."""
        stacks = [stack.load(preprocessing) for stack in self.splits.train]
        for stack in self.splits.validation:
            stack.load(preprocessing)  # a flaw should show now, not after hours of training
        voxel_size = preprocessing.model_voxel_size
        self.patches = Patches(stacks, request, self.augmentation, voxel_size, seed)

    def train_dataloader(self) -> DataLoader:
        """Ranks take turns at one series of patches, and a resumed run skips those it has used."""
        trainer, batch_size = self.trainer, self.patches.request.batch_size
        assert isinstance(trainer, Trainer)
        self.patches.compute_cues()
        ranks, on_cpu = trainer.world_size, trainer.strategy.root_device.type == "cpu"
        used = trainer.global_step * trainer.accumulate_grad_batches * batch_size * ranks
        spare_cores = (os.cpu_count() or 1) // trainer.num_devices - 1
        automatic = 0 if on_cpu else max(0, min(8, spare_cores))
        return DataLoader(
            self.patches,
            batch_size,
            sampler=_Endless(used + trainer.global_rank, ranks),
            num_workers=automatic if self.workers is None else self.workers,
            pin_memory=trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> DataLoader:
        """The numbers of the validation stacks, which the model segments whole."""
        return DataLoader(TensorDataset(torch.arange(len(self.splits.validation))))
