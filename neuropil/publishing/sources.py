"""The volumes that are published, and where in space each goes."""

import logging
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from neuropil.errors import UserError
from neuropil.graphs.stored import check_if_supervoxels
from neuropil.publishing.pyramid import Level
from neuropil.volumes import Box, Volume, VoxelSize, open_volume
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.location import Location
from neuropil.volumes.placing import place_of
from neuropil.volumes.survey import flatness, windows

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """An open volume, and the `location` from which a worker can open it, if it is in a file."""

    volume: Volume
    location: Location | None

    @classmethod
    def of(cls, given: str | Volume) -> "Source":
        """Open a volume's name, or take one that is open."""
        if isinstance(given, Volume):
            return cls(given, None)
        check_if_supervoxels(given)
        return cls(open_volume(given), Location.parse(given).absolute())

    def sample(self, ids: bool = False) -> np.ndarray:
        """Read the middles of three sections, as grey values or as `ids`."""
        read = self.volume.read_ids if ids else self.volume.read
        return np.concatenate([read(box) for box in windows(self.volume, 3)])

    def checksum(self, ids: bool) -> int:
        """Give all that a run without receipts has recorded of the voxels."""
        read, checksum = self.volume.read_ids if ids else self.volume.read, 0
        for box in windows(self.volume, 1) if self.location else self.volume.box.slabs():
            checksum = zlib.crc32(read(box).tobytes(), checksum)
        return checksum

    @property
    def name(self) -> str | None:
        """The name by which a worker opens it, if it is in a file."""
        return str(self.location) if self.location else None


@lru_cache(2)
def reopen(name: str, stamp: str) -> Volume:
    """Open a volume once in each worker, for the run with this `stamp`."""
    return open_volume(name)


def check_labels(labels: Source) -> None:
    """Refuse an image, each of whose grey values would become a mesh."""
    vouched = labels.location and "@objects=" in labels.location.hints
    if flatness(labels.sample(ids=True)) < 0.3 and labels.location and not vouched:
        raise UserError(
            f"{labels.volume.name} looks like an image. If it holds labels, add @objects=ids to "
            "its name."
        )


def grey_range(image: Source) -> list[float]:
    """Give the values that the viewer shows as black and as white."""
    if (flat := flatness(sample := image.sample())) > 0.85:
        log.warning("%s looks like labels: %.0f%% of it is flat.", image.volume.name, 100 * flat)
    finite = sample[np.isfinite(sample)].astype(float)
    low, high = np.percentile(finite, [0.1, 99.9]).tolist() if finite.size else (0, 0)
    if low == high:
        return [0, 1 if sample.dtype.kind in "bf" else min(np.iinfo(sample.dtype).max, 65535)]
    return [low, high] if sample.dtype.kind == "f" else [round(low), round(high)]


def place(
    labels: Volume, image: Volume | None, voxel_size: VoxelSize | None
) -> tuple[Level, Level | None]:
    """Give the finest level of the labels and of the image: their voxel size and their box.

    The one that states more of its position keeps it, and the other lies against it as in every
    command. If their files state different resolutions, each keeps its own.
    """
    size = voxel_size or labels.voxel_size or (image.voxel_size if image else None)
    if not size:
        raise UserError(f"{labels.name} states no voxel size. Add voxel_size=[z,y,x] in nm.")
    size = VoxelSize(*map(float, size))
    own = Level(Box.of(labels.shape, _corner(labels)), size)
    if not image:
        return own, None
    ratio = np.ones(3)
    if labels.voxel_size and image.voxel_size and labels.shape != image.shape:
        ratio = np.divide(image.voxel_size, labels.voxel_size)
    if not np.allclose(ratio, 1, rtol=0.2):
        other = Level(Box.of(image.shape, _corner(image)), VoxelSize(*(ratio * size).tolist()))
    else:
        shift, ratio = place_of(labels, image).start, np.ones(3)
        if _certainty(image) > _certainty(labels):
            own = replace(own, box=Box.of(labels.shape, np.add(_corner(image), shift)))
        other = Level(Box.of(image.shape, np.subtract(own.box.start, shift)), size)
    covered = Box(as_shape(other.box.start * ratio), as_shape(np.ceil(other.box.stop * ratio)))
    if 0 in (covered & own.box).shape:
        raise UserError(
            f"{labels.name} starts at {own.box.start}, outside of {image.name}. If that is wrong, "
            "add its true start in voxels to its name: @offset=z,y,x."
        )
    return own, other


def _certainty(volume: Volume) -> int:
    """Give 2 for a position in space, 1 for a start within an image, and 0 for neither."""
    return 2 if volume.offset and volume.placement.source != "default" else int(bool(volume.start))


def _corner(volume: Volume) -> np.ndarray:
    stated = volume.offset if _certainty(volume) == 2 else volume.start or volume.offset
    if max(map(abs, volume.placement.remainder)) > 0.01:
        log.warning(
            "%s lies between whole voxels, which the format cannot state. It moves to %s.",
            *(volume.name, stated),
        )
    return np.add(stated or 0, volume.origin)
