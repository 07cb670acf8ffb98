"""Telling the user that labels do not fit their image, and under which name they do."""

import re
import shlex
from dataclasses import replace

import numpy as np

from neuropil.volumes import Box, Volume, VoxelSize
from neuropil.volumes.hints import Hints
from neuropil.volumes.label_fit import find_misfit
from neuropil.volumes.location import Location
from neuropil.volumes.reorienting import Reorientation


def misfit_message(
    image: Volume, labels: Volume, known: Volume | None, place: Box, voxel_size: VoxelSize
) -> str | None:
    """Say how the labels miss the membranes, and what mends that. Give None if they fit.

    Args:
        image: the whole image.
        labels: as `open_labels` gives them.
        known: true where the labels count.
        place: the voxels of the image that the labels cover.
        voxel_size: of the image.
    """
    if not (misfit := find_misfit(image, labels, known, place.start, voxel_size)):
        return None
    fault = f"The labels of {labels.name} miss the membranes of {image.name}"
    if not (remedy := misfit.remedy):
        return (
            f"{fault}, however they are flipped, transposed or shifted. Check that both are of the "
            "same region, scale and alignment."
        )
    words, location, offset = _in_words(remedy), Location.parse(labels.name), ""
    moved = Box.of(np.take(labels.shape, remedy.order), np.add(place.start, remedy.shift))
    if any(remedy.shift) and moved & image.box == moved:  # so that no label is lost
        offset = "@offset={},{},{}".format(*moved.start)
        remedy = replace(remedy, shift=(0, 0, 0))
    whole = Reorientation.of(Hints.parse(location.hints)).then(remedy)
    kept = re.sub(f"@(transpose|flip|shift{'|offset' * bool(offset)})=[^@]*", "", location.hints)
    name = shlex.quote(str(replace(location, hints=kept + whole.hints + offset)))
    return f"{fault}. They fit when {words}. Name them, and any mask drawn with them, as in {name}"


def _in_words(remedy: Reorientation) -> str:
    steps = ["transposed"] * (remedy.transpose != "zyx")
    steps += ["in reverse order"] * ("z" in remedy.flip)
    if in_plane := remedy.flip.replace("z", ""):
        steps += [f"flipped along {' and '.join(in_plane)}"]
    steps += [f"shifted by {list(remedy.shift)} voxels"] * any(remedy.shift)
    return ", and ".join(steps)
