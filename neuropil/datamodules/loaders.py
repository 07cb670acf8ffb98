"""The samplers and loaders that a Trainer is given."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from neuropil.datamodules.stacks import Stack


class _OwnSharing(DistributedSampler[int]):
    """It knows about ranks already. Lightning replaces any sampler that is of another class."""

    def __init__(self) -> None:
        self.shuffle, self.epoch = False, 0


class EndlessSampler(_OwnSharing):
    """Indices without a length, so that Lightning counts steps. Each pass asks where to begin."""

    def __init__(self, first: Callable[[], int], stride: int) -> None:
        super().__init__()
        self.first, self.stride = first, stride

    def __iter__(self) -> Iterator[int]:
        return itertools.count(self.first(), self.stride)

    def __len__(self) -> int:
        raise TypeError("The series of patches has no end.")


class _AllOnEachRank(_OwnSharing):
    def __init__(self, length: int) -> None:
        super().__init__()
        self.num_samples = length

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.num_samples))


class _StackNumbers(TensorDataset):
    def __init__(self, stacks: Sequence[Stack]) -> None:
        super().__init__(torch.arange(len(stacks)))
        self.stacks = stacks


def stack_loader(stacks: Sequence[Stack]) -> DataLoader:
    """Make a loader of the stacks' numbers. A model reads and segments each stack itself."""
    return DataLoader(_StackNumbers(stacks), sampler=_AllOnEachRank(len(stacks)))


def stacks_in(loader: Iterable[Any] | None) -> Sequence[Stack]:
    """Give the stacks of a `stack_loader`, and none for any other loader."""
    dataset = getattr(loader, "dataset", None)
    return dataset.stacks if isinstance(dataset, _StackNumbers) else ()
