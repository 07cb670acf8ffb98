"""The terminals of synapses, from a table or from CREMI's annotations."""

import logging
from pathlib import Path

import h5py
import numpy as np

from neuropil.annotations.coordinates import Unit, read_coordinates, to_voxels, unit_length, within
from neuropil.errors import UserError
from neuropil.volumes.formats.hdf5 import is_hdf5
from neuropil.volumes.geometry import Box, VoxelSize
from neuropil.volumes.volume import reading

log = logging.getLogger(__name__)

_PARTNERS, _LABELS = "annotations/presynaptic_site/partners", "volumes/labels/neuron_ids"


def read_terminals(
    source: str | Path, box: Box, voxel_size: VoxelSize | None, unit: Unit = "auto"
) -> np.ndarray:
    """Read the presynaptic and postsynaptic sites that lie in a box.

    Args:
        source: a table with a row for each synapse or each terminal, or a CREMI file.
        box: the voxels that are scored.
        voxel_size: the volume's, in nanometres. Only a file in units of length needs it.
        unit: overrides the file's. A CREMI file is in nanometres, and a table is in voxels
            unless it states a unit.

    Returns:
        (terminal, 3) int64 voxels, as (z, y, x), counted from the start of `box`.
    """
    if (path := Path(source).expanduser()).is_file() and is_hdf5(path):
        points, labelled = _from_cremi(path)
        points = to_voxels(path, points, unit_length("nm" if unit == "auto" else unit), voxel_size)
        if box.shape == labelled:  # then its start counts from the corner of the padded image
            box = Box.of(box.shape)
    else:
        points = read_coordinates(path, "synapse", 2, voxel_size, box, unit)
        if points.shape[1] == 1:
            log.warning("%s has one position in a row, so each row is one terminal.", path)
    voxels = np.floor(points.reshape(-1, 3) + 0.5)
    inside = within(voxels, box)
    if not inside.any():
        raise UserError(
            f"The terminals of {path} span voxels {voxels.min(axis=0).tolist()} to "
            f"{voxels.max(axis=0).tolist()}, and none lies between {list(box.start)} and "
            f"{list(box.stop)}. Check synapse_unit (voxel, nm or um), and the order of the axes."
        )
    if outside := np.count_nonzero(~inside):
        log.warning("%d of %d terminals lie outside, and do not count.", outside, len(inside))
    return voxels[inside].astype(np.int64) - box.start


def _from_cremi(path: Path) -> tuple[np.ndarray, tuple[int, ...]]:
    """Nanometres from the corner of the labels, which a padded file sets in; and their shape."""
    with reading(str(path)), h5py.File(path, "r") as file:
        if _PARTNERS not in file or not file[_PARTNERS].size:
            raise UserError(f"{path} holds no synapses in {_PARTNERS}. Give a CREMI or CSV file.")
        group = file["annotations"]
        places = dict(zip(group["ids"][:].tolist(), group["locations"][:], strict=True))
        sites = file[_PARTNERS][:].ravel().tolist()
        if missing := set(sites) - places.keys():
            raise UserError(f"{path} pairs site {min(missing)}, which has no location. Mend it.")
        points = np.array([places[site] for site in sites], float) + group.attrs.get("offset", 0)
        if _LABELS not in file:
            return points, ()
        return points - file[_LABELS].attrs.get("offset", 0), file[_LABELS].shape
