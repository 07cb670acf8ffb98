"""Segmenting a volume one section at a time."""

from collections.abc import Callable

import numpy as np

from neuropil.models.segmenter import Block, Segmenter
from neuropil.volumes import Box, Volume


def stream_volume(
    model: Segmenter, image: Volume, box: Box, write: Callable[[int, np.ndarray], None]
) -> None:
    """Segment a box with a model that `Streams`, and `write` each section's index and labels."""

    def read(first: int, stop: int) -> Block:
        start = np.add(box.start, (first, 0, 0))
        return model.read_block(image, Box.of((stop - first, *box.shape[1:]), start))

    with model.predicting():
        for z, section in model.stream_sections(read, box.shape[0]):
            place = Box.of((1, *box.shape[1:]), np.add(box.start, (z, 0, 0)))
            labels = model.preprocessing.restore(section[None], box)
            write(z, model.preprocessing.erase_padding(labels, image, place)[0])
