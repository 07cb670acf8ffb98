"""Opening the image that a graph names. The graph may be a stranger's, and so may that name."""

import logging
import re
import shlex
from pathlib import Path

import h5py

from neuropil.errors import UserError
from neuropil.graphs import StoredGraph
from neuropil.volumes import Volume, open_volume
from neuropil.volumes.atomic import check_no_links
from neuropil.volumes.formats import nrrd
from neuropil.volumes.formats.hierarchy import METADATA_FILES
from neuropil.volumes.formats.sections import has_sections
from neuropil.volumes.location import Location
from neuropil.volumes.urls import is_url
from neuropil.volumes.volume import reading

log = logging.getLogger(__name__)


def open_stored_image(graph: StoredGraph) -> Volume:
    """Open a graph's image if that is on this computer, and holds its own voxels."""
    name = graph.header.input
    if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):  # a terminal obeys these, or fails
        raise UserError(f"{graph.folder} names its image {name!a}. Give the image as image=.")
    try:
        if not (doubt := _doubt(name, beside=graph.folder.resolve().parent)):
            image = open_volume(name)
            log.info("The image is %s, as %s says", name, graph.folder)
            return image
    except UserError as error:
        raise UserError(
            f"The image from which {graph.folder} was made does not open: {error} Give it as "
            "image=."
        ) from error
    raise UserError(
        f"The image of {graph.folder} {doubt}, so it is not opened unasked. If you trust it, add "
        f"{shlex.quote(f'image={name}')}"
    )


def _doubt(name: str, beside: Path) -> str | None:
    if is_url(name) or re.match(r"[/\\]{2}|[/\\]\?\?", name):  # Windows logs in to a share
        return "is on a server"
    path = Location.parse(name).existing_path()
    if not (path.is_file() or path.is_dir()):
        return "is no ordinary file"
    with reading(str(path)):
        elsewhere = _refers_elsewhere(path.parent if path.name in METADATA_FILES else path, beside)
    return "takes its voxels from other files" if elsewhere else None


def _refers_elsewhere(path: Path, beside: Path) -> bool:
    if path.is_dir():
        # A large store is slow to search, and only one near the graph can have come with it.
        if path.resolve().is_relative_to(beside) and not has_sections(path):
            check_no_links(path)
        return (path / "dataset.json").exists()
    with path.open("rb") as stream:
        if h5py.is_hdf5(path):
            with h5py.File(stream, "r") as file:  # which takes no lock
                return leaves_file(file)
        if path.suffix.lower() in nrrd.SUFFIXES or stream.peek(4).startswith(b"NRRD"):
            return b"datafile" in stream.read(2**24).replace(b" ", b"")
    return path.suffix.lower() == ".xml"


def leaves_file(file: h5py.File) -> bool:
    """Tell whether an HDF5 file has an external link, or a dataset that is stored elsewhere."""

    def is_link(_: bytes, info: h5py.h5l.LinkInfo) -> bool | None:
        return info.type not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT) or None

    def is_elsewhere(_: str, item: object) -> bool | None:
        return (isinstance(item, h5py.Dataset) and bool(item.is_virtual or item.external)) or None

    return bool(file.id.links.visit(is_link, info=True) or file.visititems(is_elsewhere))
