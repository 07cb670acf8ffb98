"""The tissue that is proofread."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuropil.errors import UserError
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.shapes import as_obj, as_swc
from neuropil.volumes import Shape, Volume, VoxelSize, write_volume
from neuropil.volumes.atomic import atomic
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.placing import place_attributes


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

    def export(self, editor: Editor, segments: Iterable[int], folder: Path) -> None:
        """Write a new folder with the image, the corrected labels, and the `segments` as shapes.

        Each of those segments gets an OBJ mesh and an SWC skeleton.
        """
        if folder.exists():
            raise UserError(f"{folder} exists. Choose another name for the export.")
        groups = {segment: editor.members(segment) for segment in segments}
        notes = place_attributes(self.image, self.voxel_size)
        if self.image.region is None:  # then only `origin` knows where it was cut from
            notes = {"start": list(self.origin)}
        with atomic(folder) as draft:
            draft.mkdir()
            for key, array in [("raw", self.image.read()), ("labels", editor.volume())]:
                write_volume(
                    f"{draft}/corrected.h5:{key}", array, self.voxel_size, attributes=notes
                )
            for segment, members in groups.items():
                mask, box = editor.fragments.mask(members)
                start = as_shape(np.add(box.start, self.origin))
                for suffix, text in [("obj", as_obj), ("swc", as_swc)]:
                    (draft / f"{segment}.{suffix}").write_text(text(mask, start, self.voxel_size))
