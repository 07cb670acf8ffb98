"""BigDataViewer's and MoBIE's datasets: HDF5 or N5, with the calibration in an XML file."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.folders import LocalFolder
from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.geometry import nanometres
from neuropil.volumes.location import Location

log = logging.getLogger(__name__)

HDF5_KEY = re.compile(r"/?t(?P<time>\d{5})/s(?P<setup>\d{2,})/(?P<level>\d+)/cells")
N5_KEY = re.compile(r"setup(?P<setup>\d+)/timepoint(?P<time>\d+)/s(?P<level>\d+)")


def data_of(location: Location) -> Location:
    """The HDF5 file or the store that an XML file refers to, with the same key and hints."""
    root = _parse(location.path)
    if root is None or (loader := root.find("SequenceDescription/ImageLoader")) is None:
        raise UserError(f"{location.path} is not BigDataViewer's XML. Give the volume itself.")
    if (path := _data_path(root, location.path)) is None:
        parts = [loader.findtext(name) for name in ("ServiceEndpoint", "BucketName", "Key")]
        if all(parts):
            url = "/".join(str(part).strip("/") for part in parts)
            raise UserError(f"{location.path} only refers to data elsewhere. Give that: {url}")
        raise UserError(
            f"{location.path} describes data in the format {loader.get('format')}. Resave it as "
            "HDF5 or N5 in Fiji."
        )
    if not path.exists():
        raise UserError(f"{location.path} refers to {path}, which does not exist. Copy it too.")
    return replace(location, path=path)


def mobie_source(location: Location) -> Location | None:
    """The file of a source, if the location is the folder of a MoBIE dataset and its name."""
    if not (location.path / "dataset.json").is_file():
        return None
    sources = (LocalFolder(location.path).json("dataset.json") or {}).get("sources")
    if not isinstance(sources, dict):
        return None
    stated = {name: next(iter(each.values())).get("imageData") for name, each in sources.items()}
    name = location.choose_key(sorted(name for name in stated if stated[name]))
    for storage in stated[name].values():
        path = location.path / storage.get("relativePath", "")
        if "relativePath" in storage and path.exists():
            return Location(path, hints=location.hints)
    urls = [storage["s3Address"] for storage in stated[name].values() if "s3Address" in storage]
    remedy = f"Give its address: {urls[0]}" if urls else "Copy it too."
    raise UserError(f"The data of {name} is not in {location.path}. {remedy}")


def calibrated(
    stored: Stored, data: Path, key: re.Match[str], factors: Sequence[float], xml: Path | None
) -> Stored:
    """Add the voxel size and the position that the XML file states.

    Args:
        stored: one level, as (z, y, x).
        data: the HDF5 file or the N5 store.
        key: the level's name, as `HDF5_KEY` or `N5_KEY` matches it.
        factors: (x, y, z), by which the level is coarser than the first.
        xml: the file that was named. Without it, one beside the data that refers to it counts.
    """
    if (root := _parse(xml) if xml else _xml_beside(data)) is None:
        return stored
    setup, time = int(key["setup"]), int(key["time"])
    if (voxel := root.find(f".//ViewSetup[id='{setup}']/voxelSize")) is not None:
        edges = np.array(voxel.findtext("size", "").split(), float) * factors
        sizes = nanometres(edges[::-1].tolist(), [voxel.findtext("unit", "").strip()] * 3)
        stored = replace(stored, sizes=sizes)
    affine = np.eye(4)
    view = f".//ViewRegistration[@timepoint='{time}'][@setup='{setup}']/ViewTransform/affine"
    for each in root.iterfind(view):  # the last in the file is applied first
        rows = np.array((each.text or "").split(), float).reshape(3, 4)
        affine = affine @ np.vstack([rows, [0, 0, 0, 1]])
    scale = np.diag(affine)[:3]
    if (scale <= 0).any() or not np.allclose(affine[:3, :3] / scale, np.eye(3), atol=1e-6):
        log.warning("%s is turned or sheared by its XML file. It is read as stored.", data)
    elif affine[:3, 3].any():
        return replace(
            stored, shift=(affine[:3, 3] / scale / factors)[::-1].tolist(), source="transform"
        )
    elif not (stored.offset or stored.shift):
        return replace(stored, shift=[0, 0, 0], source="default")
    return stored


def _parse(path: Path) -> ElementTree.Element | None:
    with path.open("rb") as file:
        if b"<SpimData" not in (start := file.read(4096)):
            return None
        if b"<!ENTITY" in (text := start + file.read()):  # they can be made to expand without end
            raise ValueError("it defines XML entities")
    return ElementTree.fromstring(text)


def _data_path(root: ElementTree.Element, xml: Path) -> Path | None:
    stated = root.iterfind("SequenceDescription/ImageLoader/*")
    named = next(
        (each.text for each in stated if each.tag in ("hdf5", "n5", "zarr", "ome.zarr")), None
    )
    return (
        xml.parent / (root.findtext("BasePath") or ".").strip() / named.strip() if named else None
    )


def _xml_beside(data: Path) -> ElementTree.Element | None:
    for path in sorted(data.parent.glob("*.xml"), key=lambda path: (path.stem != data.stem, path)):
        if (root := _parse(path)) is not None:
            named = _data_path(root, path)
            if named and named.resolve() == data.resolve():
                return root
    return None
