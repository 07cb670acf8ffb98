"""Writing synthetic tissue to a file."""

import logging
import math
from dataclasses import dataclass

from pydantic import NonNegativeInt

from neuropil.datamodules.phantom import generate_tissue
from neuropil.errors import UserError
from neuropil.volumes import Shape, VoxelSize
from neuropil.volumes.atomic import check_new_file
from neuropil.volumes.limits import check_memory
from neuropil.volumes.location import HDF5_SUFFIXES, Location
from neuropil.volumes.outputs import reserving
from neuropil.volumes.writing import OUTPUT_FORMAT, write_datasets

log = logging.getLogger(__name__)

_BYTES_A_VOXEL = {True: 90, False: 270}  # by whether the voxels are cubes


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
    check_memory(
        f"A phantom of {job.shape} voxels",
        needed=math.prod(job.shape) * _BYTES_A_VOXEL[job.voxel_size.is_isotropic],
        remedy="Give a smaller shape.",
    )
    with reserving({key: Location(output.path, key) for key in ("raw", "labels")}):
        image, labels = generate_tissue(job.shape, job.voxel_size, job.seed)
        arrays, notes = {"raw": image, "labels": labels}, {"neuropil_format": OUTPUT_FORMAT}
        write_datasets(output.path, arrays, job.voxel_size, notes, overwrite=job.overwrite)
    log.info("Wrote %s:raw and %s:labels, with %d objects", output, output, labels.max())
