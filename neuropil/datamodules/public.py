"""Public datasets: their files, voxel sizes and splits. docs/data.md gives their credits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.downloads import RemoteFile, fetch
from neuropil.datamodules.stacks import Splits, Stack
from neuropil.volumes import VoxelSize, open_volume
from neuropil.volumes.derived import map_ids
from neuropil.volumes.truth import known_voxels

_SHA256 = {
    "snemi3d": "5b130a24d9eb23d972fede0f1a403bc05f6808b361cfa22eff23b930b12f0615",
    "grayscale_maps.h5": "ea031c98ee2de778a9a3a1e6d410df5de73e4ac28022df8e7255d84e3394cafa",
    "groundtruth.h5": "fd508e7aee1fe51ac9ae0460db4a841d275236f013c1f2552314b4f21b1010ea",
    "A": "4c563d1b78acb2bcfb3ea958b6fe1533422f7f4a19f3e05b600bfa11430b510d",
    "B": "887e85521e00deead18c94a21ad71f278d88a5214c7edeed943130a1f4bb48b8",
    "C": "2874496f224d222ebc29d0e4753e8c458093e1d37bc53acd1b69b19ed1ae7052",
}
_CREMI_IMAGE, _CREMI_LABELS = "volumes/raw", "volumes/labels/neuron_ids"


@dataclass(kw_only=True, eq=False)
class PublicDataModule(StackDataModule):
    """The base of public datasets, which read their files below `root` and download the missing."""

    root: str
    mirror: str | None = None
    """An address that serves the files as they lie below `root`."""

    def path(self, name: str) -> Path:
        """Return the path of a file below `root`."""
        return Path(self.root).expanduser() / name

    def require(self, files: Sequence[RemoteFile], advice: str = "") -> list[Path]:
        """Download those of the files that are missing, and return the paths of all."""
        fetch(self.path(""), files, self.mirror, advice)
        return [self.path(file.path) for file in files]


class SNEMI3D(PublicDataModule):
    """Mouse cortex, 100 sections: 0-79 train and 80-99 validate. A piece of AC3 is the test."""

    def open_splits(self) -> Splits:
        size = VoxelSize(30, 6, 6)
        tiffs = [self.path(f"snemi3d/train-{part}.tif") for part in ("input", "labels")]
        if all(path.exists() for path in tiffs):
            stack = Stack(open_volume(tiffs[0]), open_volume(tiffs[1]), size)
        else:
            # Of the two published forms, only this one has a known checksum.
            url = "https://oc.embl.de/index.php/s/43iMotlXPyAB39z/download"
            advice = f"Or put {tiffs[0]} and {tiffs[1]}, from https://zenodo.org/record/7142003."
            (path,) = self.require(
                [RemoteFile("snemi3d/train.h5", url, _SHA256["snemi3d"])], advice
            )
            stack = _keyed_stack(path, _CREMI_IMAGE, _CREMI_LABELS, size)
        train, validation = stack.hold_out(0.2)
        ac3 = self.path("ac3/ac3_test.h5")
        test = [_keyed_stack(ac3, "raw", "labels", size)] if ac3.exists() else []
        return Splits([train], [validation], test)


@dataclass(kw_only=True, eq=False)
class FIBSEM(PublicDataModule):
    """Fly medulla (FIB-25), 250 sections: 0-139 train, 140-169 validate and 170-249 test."""

    sample1: bool = False
    """Also train on the 50 labelled sections of training_sample1, which are not downloaded."""

    def open_splits(self) -> Splits:
        server = "https://storage.googleapis.com/ffn-flyem-fib25/training_sample2"
        image, truth = self.require(
            [
                RemoteFile(f"fibsem/training_sample2/{name}", f"{server}/{name}", _SHA256[name])
                for name in ("grayscale_maps.h5", "groundtruth.h5")
            ]
        )
        # The file labels supervoxels; its table says which neuron each belongs to.
        neurons = map_ids(open_volume(f"{truth}:stack"), open_volume(f"{truth}:transforms"))
        stack = Stack(open_volume(f"{image}:raw"), neurons, VoxelSize(10, 10, 10))
        rest, test = stack.hold_out(80 / 250)
        train, validation = rest.hold_out(30 / 170)
        return Splits([train, self._sample1()] if self.sample1 else [train], [validation], [test])

    def _sample1(self) -> Stack:
        names = ("grayscale_maps.h5", "some_sections.h5")
        image, truth = self.require(
            [RemoteFile(f"fibsem/training_sample1/{name}", None) for name in names],
            "Or set data.sample1=false.",
        )
        labels = open_volume(f"{truth}:labels")
        return Stack(open_volume(f"{image}:raw"), labels, VoxelSize(10, 10, 10), mask=labels)


@dataclass(kw_only=True, eq=False)
class Piriform(PublicDataModule):
    """Mouse piriform cortex (Lee et al. 2015): stacks 2 and 3 train, and stack 1 is the test.

    The paper has no validation data, so the last tenth of stacks 2 and 3 is held out.
    """

    stack4: bool = False
    """Also train on stack 4, as the paper's recursive stage does. It has no public address."""

    def open_splits(self) -> Splits:
        server = "https://raw.githubusercontent.com/seung-lab/znn-release/b5a19bc0/dataset/Piriform"
        numbers = (1, 2, 3, 4) if self.stack4 else (1, 2, 3)
        files = [
            RemoteFile(f"piriform/{name}", f"{server}/{name}" if number < 4 else None)
            for number in numbers
            for name in (f"stack{number}-image.tif", f"stack{number}-label.tif")
        ]
        volumes = [open_volume(path) for path in self.require(files)]
        sizes = [VoxelSize(40, 7, 7)] * 3 + [VoxelSize(40, 10, 10)]
        stacks = list(map(Stack, volumes[::2], volumes[1::2], sizes))
        train, validation = zip(*(stack.hold_out(0.1) for stack in stacks[1:3]), strict=True)
        return Splits([*train, *stacks[3:]], validation, stacks[:1])


@dataclass(kw_only=True, eq=False)
class CREMI(PublicDataModule):
    """Fly brain, samples of 125 sections: 0-99 train and 100-124 validate."""

    samples: tuple[Literal["A", "B", "C"], ...] = ("A", "B", "C")

    def open_splits(self) -> Splits:
        names = {sample: f"sample_{sample}_20160501.hdf" for sample in self.samples}
        files = [
            RemoteFile(f"cremi/{name}", f"https://cremi.org/static/data/{name}", _SHA256[sample])
            for sample, name in names.items()
        ]
        halves = [self._stack(path).hold_out(0.2) for path in self.require(files)]
        return Splits([train for train, _ in halves], [validation for _, validation in halves])

    @staticmethod
    def _stack(path: Path) -> Stack:
        stack = _keyed_stack(path, _CREMI_IMAGE, _CREMI_LABELS, VoxelSize(40, 4, 4))
        return replace(stack, mask=known_voxels(stack.labels))


def _keyed_stack(path: Path, image: str, labels: str, voxel_size: VoxelSize) -> Stack:
    return Stack(open_volume(f"{path}:{image}"), open_volume(f"{path}:{labels}"), voxel_size)
