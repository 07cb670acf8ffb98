"""The tissue that is proofread."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuropil.errors import UserError
from neuropil.progress import progress
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.shapes import object_files
from neuropil.proofreading.surfaces import Surfaces
from neuropil.volumes import Box, Shape, Volume, VoxelSize, open_volume
from neuropil.volumes.blocks import Grid
from neuropil.volumes.derived import padded
from neuropil.volumes.formats import hdf5
from neuropil.volumes.outputs import replacing
from neuropil.volumes.placing import place_attributes, place_of, with_place_of
from neuropil.volumes.writing import OUTPUT_FORMAT

_CHUNK, _BLOCK = (8, 128, 128), (32, 512, 512)


@dataclass(frozen=True)
class Dataset:
    """The volumes that are shown with a segmentation.

    All cover one region, which starts at the (z, y, x) voxel `origin` of the image's file.
    """

    image: Volume
    voxel_size: VoxelSize
    origin: Shape = (0, 0, 0)
    truth: Volume | None = None
    uncertainty: Volume | None = None

    def export(
        self, editor: Editor, segments: Iterable[int], folder: Path, box: Box | None = None
    ) -> None:
        """Write a new folder with the image, the corrected labels, and the `segments` as shapes.

        The volumes are written block by block, whole or within a `box`. Each of the segments gets
        an OBJ mesh and an SWC skeleton, which are always whole.
        """
        check_new_export(folder)
        groups = {segment: editor.members(segment) for segment in segments}
        with replacing(folder, overwrite=False) as draft:
            draft.mkdir()
            self._write_volumes(editor, draft / "corrected.h5", box or self.image.box)
            surfaces = Surfaces(editor.fragments, self.voxel_size)
            for segment, members in groups.items():
                texts = object_files(surfaces, members, self.origin)
                for suffix, text in zip(["obj", "swc"], texts, strict=True):
                    (draft / f"{segment}.{suffix}").write_text(text)

    def _write_volumes(self, editor: Editor, path: Path, box: Box) -> None:
        notes = place_attributes(self.image.crop(box), self.voxel_size)
        if self.image.region is None:  # then only `origin` knows where it was cut from
            notes = {"start": np.add(self.origin, box.start).tolist()}
        notes |= {
            "neuropil_format": OUTPUT_FORMAT,
            "resolution": list(map(float, self.voxel_size)),
            "element_size_um": [edge / 1000 for edge in self.voxel_size],
        }
        checked, chunks = editor.checked().view(np.uint8), tuple(map(min, box.shape, _CHUNK))
        types = {"raw": self.image.dtype, "labels": np.uint64, "checked": np.uint8}
        with hdf5.editing(path) as file:
            for key, dtype in types.items():
                file.create_dataset(
                    key, box.shape, dtype, chunks=chunks, compression="gzip", compression_opts=1
                ).attrs.update(notes)
            for block in progress(box.blocks(_BLOCK), "Exporting", len(Grid(box, _BLOCK))):
                target, ids = (
                    block.relative_to(box).slices,
                    editor.fragments.supervoxels[block.slices],
                )
                file["raw"][target], file["labels"][target] = (
                    self.image.read(block),
                    editor.labels[ids],
                )
                if (marked := checked[ids]).any():  # what is never written reads as 0
                    file["checked"][target] = marked


def check_new_export(folder: Path) -> None:
    """Refuse the name of anything that exists, since an export replaces nothing."""
    if os.path.lexists(folder):
        raise UserError(f"{folder} exists. Choose another name for the export.")


def open_region(
    image: Volume, segmentation: Volume, box: Box, source: str | None, may_be_partial: bool = True
) -> Volume | None:
    """Open the part of a volume, if one is named, that lies in a `box` of the image.

    One that states no place and has the segmentation's shape lies where that does.
    """
    if source is None:
        return None
    if (volume := open_volume(source)).shape != image.shape:
        volume = with_place_of(volume, segmentation)
    place = place_of(volume, image)
    if 0 in (box & place).shape or (box & place != box and not may_be_partial):
        raise UserError(f"{volume.name} covers {place}, and so not the region, {box}.")
    return padded(volume, box.relative_to(place))
