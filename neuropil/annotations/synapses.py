"""The terminals of synapses, from a table or from CREMI's annotations."""

import logging
import re
from pathlib import Path

import h5py
import numpy as np

from neuropil.annotations.points import read_columns
from neuropil.annotations.skeletons import SkeletonUnit
from neuropil.errors import UserError
from neuropil.volumes.formats.hdf5 import is_hdf5
from neuropil.volumes.geometry import Box, VoxelSize
from neuropil.volumes.volume import reading

log = logging.getLogger(__name__)

_COLUMNS = [f"{side}_{axis}" for side in ("pre", "post") for axis in "zyx"]
_PARTNERS, _LABELS = "annotations/presynaptic_site/partners", "volumes/labels/neuron_ids"


def read_terminals(
    source: str | Path, box: Box, voxel_size: VoxelSize | None, unit: SkeletonUnit = "auto"
) -> np.ndarray:
    """Voxels (terminal, 3) of those that lie in `box`, in its coordinates. A synapse has two.

    With `unit` left as auto, a table is in voxels and a CREMI file in nanometres.
    """
    if (path := Path(source).expanduser()).is_file() and is_hdf5(path):
        (points, labelled), usual = _from_cremi(path), "nm"
        if box.shape == labelled:  # then its start counts from the corner of the padded image
            box = Box.of(box.shape)
    else:
        points, usual = read_columns(path, _COLUMNS, "synapse", _spelling).reshape(-1, 3), "voxel"
    if (chosen := usual if unit == "auto" else unit) != "voxel":
        if voxel_size is None:
            raise UserError(f"To place {path}, give the volume's voxel_size=[z,y,x] in nanometres.")
        points = points * float({"nm": 1, "um": 1e3}.get(str(chosen), chosen)) / voxel_size
    voxels = np.floor(points + 0.5)
    inside = ((voxels >= box.start) & (voxels < box.stop)).all(axis=1)
    if not inside.any():
        raise UserError(
            f"The terminals of {path} span voxels {voxels.min(axis=0).tolist()} to "
            f"{voxels.max(axis=0).tolist()}, and none lies between {list(box.start)} and "
            f"{list(box.stop)}. Check synapse_unit (voxel, nm or um), and the order of the axes."
        )
    if outside := np.count_nonzero(~inside):
        log.warning("%d of %d terminals lie outside, and do not count.", outside, len(inside))
    return voxels[inside].astype(np.int64) - box.start


def _spelling(heading: str) -> str:
    """pre_x for such as `Pre X`, `x_pre`, `preX` and `presynaptic_x (nm)`."""
    side = re.search("pre|post", heading)
    axis = re.search("(?<![a-z])[zyx](?![a-z])", re.sub("(pre|post)(syn(aptic)?)?", " ", heading))
    return f"{side[0]}_{axis[0]}" if side and axis else heading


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
