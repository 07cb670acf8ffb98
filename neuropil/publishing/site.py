"""The files of a published folder, and the viewer state among them."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from neuropil.errors import UserError
from neuropil.volumes import Box, VoxelSize
from neuropil.volumes.atomic import check_writable
from neuropil.volumes.outputs import land, landing
from neuropil.volumes.urls import is_url

SITE_FORMAT = 1
LOOPBACK = "http://127.0.0.1:9123"
"""Where `neuropil serve` puts a folder by default."""

_OWN_FILE = re.compile(
    r"publication\.json|state\.json|segments\.csv|(segmentation|image)/info"
    r"|segmentation/(meshes|skeletons|properties)/info"
    r"|(segmentation/(meshes|skeletons)|(segmentation|image)/[\d.e+-]+_[\d.e+_-]+)/[\da-f]+\.shard"
)


@dataclass(frozen=True)
class Site:
    """A folder that `neuropil publish` writes."""

    path: Path

    @classmethod
    def to_write(cls, name: str, overwrite: bool) -> "Site":
        """Fail now if a site could not be written there later, or if that would lose anything."""
        if is_url(name):
            raise UserError(f"Cannot write {name}. Outputs go to a disk; upload them from there.")
        site = cls(Path(name).expanduser().resolve())
        check_writable(site.path)
        if site.path.is_file():
            raise UserError(f"{name} is a file. Give a folder's name.")
        if site.path == Path.cwd().resolve():
            raise UserError(f"{name} is the working directory. Name a new folder, such as site.")
        found = set(site.path.glob("*")) - {site.path / ".DS_Store"}
        if found and not site.record.exists():
            raise UserError(f"{name} holds other files, such as {min(found).name}. Choose another.")
        if found and not overwrite:
            raise UserError(f"{name} exists. Choose another name, or add overwrite=true.")
        return site

    def land(self, draft: Path, *, overwrite: bool) -> None:
        """Move a finished site here. Of an earlier one, the files that a user has added stay."""
        with landing(self.path):
            self.to_write(str(self.path), overwrite)
            land(draft, self.path, overwrite=overwrite, owns=_is_own)

    @property
    def record(self) -> Path:
        """The format's version, and the options with which the folder was made."""
        return self.path / "publication.json"

    @property
    def state(self) -> Path:
        """The viewer state."""
        return self.path / "state.json"

    @property
    def table(self) -> Path:
        """The segment properties as CSV."""
        return self.path / "segments.csv"

    @property
    def segmentation(self) -> Path:
        """The labels, with the meshes, skeletons and properties below them."""
        return self.path / "segmentation"

    @property
    def image(self) -> Path:
        """The image, if one was given."""
        return self.path / "image"

    def state_at(self, url: str) -> dict[str, Any]:
        """Read the viewer state, with its layers pointed to a copy of the folder at `url`."""
        if not self.record.is_file():
            raise UserError(f"{self.path} is no output of neuropil publish. Check the path.")
        try:
            record, state = (json.loads(each.read_bytes()) for each in (self.record, self.state))
            if record["format"] > SITE_FORMAT:
                raise UserError(f"{self.path} is from a later neuropil. Upgrade this one.")
            old, new = (json.dumps(f"{each}/")[1:-1] for each in (record["url"], url))
            return json.loads(json.dumps(state).replace(old, new))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise UserError(f"{self.path} is damaged ({error}). Publish it again.") from error


def _is_own(name: PurePosixPath) -> bool:
    return bool(_OWN_FILE.fullmatch(str(name)))


def viewer_state(
    url: str,
    box: Box,
    voxel_size: VoxelSize,
    selected: Sequence[int],
    greys: list[float] | None,
    has_lengths: bool,
) -> dict[str, Any]:
    """Make the state that Neuroglancer opens: a section beside the `selected` objects in 3D.

    Args:
        url: the address of the folder.
        box: the segmentation's place, in voxels.
        voxel_size: in nanometres.
        selected: ids.
        greys: the values that are black and white, or None if there is no image.
        has_lengths: whether the properties include the skeletons' lengths.
    """
    image = {
        "type": "image",
        "name": "image",
        "source": f"precomputed://{url}/image",
        "shaderControls": {"normalized": {"range": greys}},
    }
    segmentation = {
        "type": "segmentation",
        "name": "segmentation",
        "source": f"precomputed://{url}/segmentation",
        "tab": "segments",
        "segments": list(map(str, selected)),
        "segmentQuery": ">volume_um3 |length_um" if has_lengths else ">volume_um3",  # columns
        "skeletonRendering": {"mode2d": "lines", "lineWidth2d": 1},
        "selectedAlpha": 0.4 if greys else 1,
        "notSelectedAlpha": 0.15 if greys else 0.4,
        "meshSilhouetteRendering": 1,  # which lets the skeletons show through
    }
    # Neuroglancer measures its views in the shortest edge of a voxel.
    sides = [n * edge / min(voxel_size) for n, edge in zip(box.shape, voxel_size, strict=True)]
    middle = [low + n // 2 + 0.5 for low, n in zip(box.start, box.shape, strict=True)]
    edges = zip("xyz", voxel_size[::-1], strict=True)
    return {
        "dimensions": {axis: [edge / 1e9, "m"] for axis, edge in edges},
        "position": middle[::-1],
        "crossSectionScale": min(max(sides[1:]) / 500, 4),
        "projectionScale": 1.5 * max(sides),
        "layers": [image, segmentation] if greys else [segmentation],
        "selectedLayer": {"layer": "segmentation", "visible": True},
        "layout": "xy-3d",
        "showSlices": False,
        "showAxisLines": False,
    }
