"""Running a dense network over a block of any size, without seams."""

import itertools
import logging
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import torch

from neuropil.progress import progress
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

log = logging.getLogger(__name__)


def predict_tiled(
    predict: Callable[[np.ndarray], np.ndarray],
    image: np.ndarray,
    tile: Shape,
    margin: Shape,
    multiple: Shape = (1, 1, 1),
    shrink: Shape | None = None,
) -> np.ndarray:
    """Apply `predict`, from (..., z, y, x) to (channel, z, y, x), in overlapping tiles.

    Tiles share at least twice `margin`. There they cross-fade, and the outer half of each
    margin, which has seen the least tissue, counts for nothing. Their sizes and places are
    multiples of `multiple`, so all tiles pool on one grid.

    A network without padding gives an output that is smaller by `shrink` on each side, and so is
    the result. Its tiles agree where they overlap, so each `margin` is just dropped.

    If a GPU runs out of memory, it starts again with tiles of half the size.
    """
    while True:
        try:
            return _predict_tiled(predict, image, tile, margin, multiple, shrink)
        except torch.OutOfMemoryError:
            sides = np.minimum(tile, image.shape[-3:])
            if (smaller := halved(as_shape(sides), margin, multiple)) is None:
                raise
        tile = smaller  # outside of `except`, whose traceback holds on to the tensors
        log.warning("The GPU has run out of memory. Going on in tiles of %s.", list(tile))


def halved(tile: Shape, margin: Shape, multiple: Shape) -> Shape | None:
    """Halve the side of a tile that is longest for its margin, or give None if none can be."""
    least = np.multiply(multiple, np.ceil(np.multiply(margin, 2) / multiple) + 1)
    axis = int(np.argmax(np.divide(tile, least)))
    if tile[axis] <= least[axis]:
        return None
    side = max(least[axis], tile[axis] // 2 // multiple[axis] * multiple[axis])
    return as_shape(side if each == axis else tile[each] for each in range(3))


def fitting_tile(tile: Shape, margin: Shape, multiple: Shape, voxels: float) -> Shape:
    """Halve a tile until it has at most so many voxels, or can get no smaller."""
    while math.prod(tile) > voxels and (smaller := halved(tile, margin, multiple)):
        tile = smaller
    return tile


def _predict_tiled(
    predict: Callable[[np.ndarray], np.ndarray],
    image: np.ndarray,
    tile: Shape,
    margin: Shape,
    multiple: Shape,
    shrink: Shape | None,
) -> np.ndarray:
    lost, channels = np.multiply(shrink or (0, 0, 0), 2), [(0, 0)] * (image.ndim - 3)
    shape = image.shape[-3:] - lost
    widths = [(0, -n % m) for n, m in zip(shape, multiple, strict=True)]
    image = np.pad(image, channels + widths, "symmetric")
    padded = (image.shape[-3:] - lost).tolist()
    if shrink:
        axes = list(map(_abutting_tiles_along, padded, tile, margin))
    else:
        axes = list(map(_tiles_along, padded, tile, margin, multiple))
    tiles = list(itertools.product(*axes))
    if len(tiles) == 1:
        return predict(image)[:, *Box.of(shape).slices]
    output: np.ndarray | None = None

    def add(total: np.ndarray, values: np.ndarray, box: Box, *weights: np.ndarray) -> None:
        wz, wy, wx = weights
        total[:, *box.slices] += values * (wz[:, None, None] * wy[:, None] * wx)

    # One tile is blended in while the network runs on the next.
    with ThreadPoolExecutor(1) as host:
        adding: Future[None] | None = None
        for (z, wz), (y, wy), (x, wx) in progress(tiles, "Tiles"):
            box = Box.of((len(wz), len(wy), len(wx)), (z, y, x))
            index = (slice(None),) * len(channels) + Box.of(box.shape + lost, box.start).slices
            values = predict(image[index])
            if output is None:
                output = np.zeros((len(values), *padded), np.float32)
            if adding:
                adding.result()
            adding = host.submit(add, output, values, box, wz, wy, wx)
    assert adding
    assert output is not None
    adding.result()
    return output[:, *Box.of(shape).slices]


def _abutting_tiles_along(length: int, tile: int, margin: int) -> list[tuple[int, np.ndarray]]:
    """As `_tiles_along`, with a weight of 0 in each margin and of 1 elsewhere."""
    size, tiles = math.ceil(length / math.ceil(length / tile)), []
    for first in range(0, length, size):
        places = np.arange(max(first - margin, 0), min(first + size + margin, length))
        tiles.append((int(places[0]), (places // size == first // size).astype(np.float32)))
    return tiles


def _tiles_along(
    length: int, tile: int, margin: int, multiple: int
) -> list[tuple[int, np.ndarray]]:
    """The start and the weights of each tile along one axis. The weights sum to 1 everywhere."""
    cells, overlap = length // multiple, math.ceil(2 * margin / multiple)
    largest = max(tile // multiple, overlap + 1)
    count = max(1, math.ceil((cells - overlap) / (largest - overlap)))
    size = math.ceil((cells + (count - 1) * overlap) / count)  # no larger than need be
    starts = np.linspace(0, cells - size, count).round().astype(int) * multiple
    size *= multiple
    ramp = np.clip((np.arange(size) + 0.5 - margin / 2) / max(margin, 0.5), 0, 1)
    weights = np.ones((count, size), np.float32)
    weights[1:] *= ramp
    weights[:-1] *= ramp[::-1]
    total = np.zeros(length, np.float32)
    for start, weight in zip(starts, weights, strict=True):
        total[start : start + size] += weight
    return [(int(a), w / total[a : a + size]) for a, w in zip(starts, weights, strict=True)]
