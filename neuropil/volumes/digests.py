"""Telling whether a volume has changed, by its voxels and not by the dates of its files."""

import hashlib
from dataclasses import replace

import numpy as np

from neuropil.volumes.geometry import Box
from neuropil.volumes.volume import Volume

_PIECE = (32, 1024, 1024)  # part of the digest's definition, so it must stay


def voxel_digest(volume: Volume, box: Box | None = None) -> str:
    """Hash the shape, type and voxels of a box of a volume, or of all of it, in bounded memory.

    Of labels that are stored as colours, the ids count too, since two colours may share a grey.
    """
    box = box or volume.box
    digest = hashlib.sha256(f"{tuple(map(int, box.shape))} {volume.dtype.name}".encode())
    views = [volume] if volume.ids is None else [volume, replace(volume, array=volume.ids)]
    for piece in box.blocks(_PIECE):
        for view in views:
            digest.update(np.ascontiguousarray(view.read(piece)).data)
    return digest.hexdigest()[:16]
