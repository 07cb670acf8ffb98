"""Writing synthetic tissue to a file."""

import logging
from dataclasses import dataclass

from pydantic import NonNegativeInt

from neuropil.datamodules.phantom import generate_tissue
from neuropil.errors import UserError
from neuropil.volumes import Shape, VoxelSize, write_volume
from neuropil.volumes.atomic import atomic, check_new_file
from neuropil.volumes.location import HDF5_SUFFIXES, Location

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Generation:
    """The options of `neuropil phantom`. conf/phantom.yaml explains each."""

    output: str
    shape: Shape
    voxel_size: VoxelSize
    seed: NonNegativeInt
    overwrite: bool


def generate(job: Generation) -> None:
    """Write synthetic tissue to an HDF5 file, as the datasets `raw` and `labels`."""
    output = Location.parse(job.output)
    if output.key or output.suffix not in HDF5_SUFFIXES:
        raise UserError(f"Cannot write {output}. End its name in .h5.")
    check_new_file(output.path, job.overwrite)
    image, labels = generate_tissue(job.shape, job.voxel_size, job.seed)
    with atomic(output.path) as draft:
        write_volume(f"{draft}:raw", image, job.voxel_size)
        write_volume(f"{draft}:labels", labels, job.voxel_size)
    log.info("Wrote %s:raw and %s:labels, with %d objects", output, output, labels.max())
