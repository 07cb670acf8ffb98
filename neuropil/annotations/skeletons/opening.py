"""Finding tracings, and laying them on a volume's voxels."""

import logging
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePath

import numpy as np

from neuropil.annotations.coordinates import Unit, unit_length
from neuropil.annotations.skeletons.formats import Tracing, parse_nml, parse_swc
from neuropil.annotations.skeletons.graph import Skeletons
from neuropil.annotations.text import decode, read_text
from neuropil.errors import UserError
from neuropil.volumes.geometry import Box, VoxelSize
from neuropil.volumes.volume import reading

log = logging.getLogger(__name__)

SkeletonUnit = Unit

_PARSERS = {".nml": parse_nml, ".xml": parse_nml, ".swc": parse_swc}  # KNOSSOS zips an .xml
_LARGEST = 2**30  # bytes that a zip file may unpack to


def read_skeletons(
    source: str | Path,
    voxel_size: VoxelSize | None = None,
    unit: SkeletonUnit = "auto",
    box: Box | None = None,
) -> Skeletons:
    """Read traced skeletons, and lay them on the voxels of a volume.

    Args:
        source: an .nml, .swc or .zip file, or a folder of them.
        voxel_size: the volume's, in nanometres. By default it is what an .nml file states.
        unit: that of the coordinates, if it is not what the file or its format says.
        box: if given, only what lies in these voxels is kept, and counted from their start.

    Returns:
        The skeletons, with (node, 3) positions in voxels, as (z, y, x).
    """
    parts = []
    for name, text in _texts(Path(source).expanduser()):
        try:
            tracing = _PARSERS[PurePath(name).suffix.lower()](text)
        except ValueError as error:
            raise UserError(f"Cannot read {name}: {error}. Export it again.") from error
        parts.append(_in_voxels(name, tracing, voxel_size, unit))
        voxel_size = parts[0].voxel_size
    if not any(len(part.edges) for part in parts):
        raise UserError(f"{source} holds no skeleton with an edge. Give .nml or .swc files.")
    skeletons = Skeletons.join(parts)
    if box is None:
        return skeletons
    inside = skeletons.crop(box)
    if not len(inside.edges):
        low, high = (end(skeletons.nodes, axis=0).round().tolist() for end in (np.min, np.max))
        raise UserError(
            f"The nodes of {source} span voxels {low} to {high}, and no edge lies between "
            f"{list(box.start)} and {list(box.stop)}. Check skeleton_unit (voxel, nm or um)."
        )
    if outside := len(skeletons.edges) - len(inside.edges):
        log.warning(
            "%d of %d edges leave the volume, and do not count.", outside, len(skeletons.edges)
        )
    return inside


def _texts(path: Path) -> Iterator[tuple[str, str]]:
    def is_tracing(name: PurePath) -> bool:
        return name.suffix.lower() in _PARSERS and not name.name.startswith(".")

    if path.is_dir():
        for child in sorted(path.iterdir()):
            if is_tracing(child) or (child.suffix.lower() == ".zip" and child.name[0] != "."):
                yield from _texts(child)
    elif path.suffix.lower() == ".zip":
        with reading(str(path)), zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if is_tracing(PurePath(each.filename))]
            if sum(member.file_size for member in members) > _LARGEST:
                raise UserError(f"{path} unpacks to over 1 GB. Unpack it, and give the folder.")
            texts = [(f"{path}/{each.filename}", decode(archive.read(each))) for each in members]
        yield from texts
    elif path.suffix.lower() in _PARSERS:
        yield str(path), read_text(path)
    else:
        raise UserError(f"{path} is no .nml, .swc or .zip file, and no folder. Check the path.")


def _in_voxels(
    name: str, tracing: Tracing, voxel_size: VoxelSize | None, unit: SkeletonUnit
) -> Skeletons:
    if (voxel_size := voxel_size or (tracing.unit if tracing.on_grid else None)) is None:
        raise UserError(f"To place {name}, give the volume's voxel_size=[z,y,x] in nanometres.")
    nodes = tracing.nodes
    if unit not in ("auto", "voxel"):
        nodes = nodes * unit_length(unit) / voxel_size
    elif unit == "auto" and tracing.unit and not tracing.on_grid:
        nodes = nodes * tracing.unit / voxel_size
    elif unit == "auto" and tracing.unit:
        # One voxel size is often stated to different precision, which must not shift far nodes.
        ratio = np.divide(tracing.unit, voxel_size)
        whole = np.where(ratio >= 1, ratio.round(), 1 / np.maximum((1 / ratio).round(), 1))
        ratio = np.where(np.isclose(ratio, whole, rtol=0.05, atol=0), whole, ratio)
        if (ratio != 1).any():
            log.warning(
                "%s was traced on voxels of %s, so it is rescaled to %s. "
                "skeleton_unit=voxel prevents that.",
                *(name, tracing.unit, voxel_size),
            )
        nodes = (nodes + 0.5) * ratio - 0.5
    return Skeletons(nodes, tracing.edges, tracing.owners, voxel_size)
