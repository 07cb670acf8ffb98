"""Reading a prediction and its truth block by block, and scoring them without PyTorch."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from neuropil.errors import UserError
from neuropil.metrics.borders import border_pixels, near_borders
from neuropil.metrics.conventions import Conventions
from neuropil.metrics.overlaps import Overlaps, count_overlaps, overlap_scores, sum_equal_rows
from neuropil.progress import progress
from neuropil.volumes import Shape, Volume
from neuropil.volumes.blocks import Grid
from neuropil.volumes.limits import memory_limit

log = logging.getLogger(__name__)

BLOCK = (16, 1024, 1024)

_BYTES_PER_VOXEL = 64  # of a block, while the one before is still held
_LONG = 2**28  # voxels, from which scoring shows its progress


@dataclass(frozen=True)
class ScoredBlock:
    """Equally shaped (z, y, x) arrays of one block. A mask that is None lets every voxel count."""

    predicted: np.ndarray
    true: np.ndarray
    counted: np.ndarray | None
    """The voxels that count for the Rand scores and VI."""
    borders: tuple[np.ndarray, np.ndarray] | None
    """The predicted and the true border pixels, if they were asked for."""
    unmasked: np.ndarray | None
    """The voxels that count for the pixel error."""


def scored_blocks(
    prediction: Volume,
    truth: Volume,
    mask: Volume | None,
    conventions: Conventions,
    block: Shape = BLOCK,
    borders: bool = True,
) -> Iterator[ScoredBlock]:
    """Read volumes of one shape in blocks, and mark the voxels that count in each."""
    for other in (prediction, mask):
        if other and other.shape != truth.shape:
            raise UserError(
                f"{other.name} has shape {other.shape}, but {truth.name} has {truth.shape}. "
                "If one is a part of the other, say where with start=[z,y,x]."
            )
    border_nm, voxel_size, reach = conventions.border_nm, truth.voxel_size, 1
    if border_nm:
        if voxel_size is None:
            raise UserError(f"{truth.name} states no voxel size. Add voxel_size=[z,y,x].")
        reach += math.ceil(border_nm / min(voxel_size[1:]))
    grid = Grid(truth.box, _fitting(block) if block == BLOCK else block)
    if is_long := (voxels := math.prod(truth.shape)) > _LONG:
        log.info("Scoring %s voxels in %s blocks", f"{voxels:,}", f"{len(grid):,}")
    for box in progress(grid.box.blocks(grid.block), "Scoring", len(grid), show=is_long):
        outer = box.grow((0, reach, reach)) & truth.box
        core = box.relative_to(outer).slices
        predicted, true = prediction.read_ids(outer), truth.read_ids(outer)
        counted = unmasked = mask.read(box) != 0 if mask else None
        if border_nm and voxel_size:
            clear = ~near_borders(true, border_nm, voxel_size)[core]
            counted = clear if counted is None else np.logical_and(clear, counted)
        both = (border_pixels(predicted)[core], border_pixels(true)[core]) if borders else None
        yield ScoredBlock(predicted[core], true[core], counted, both, unmasked)


def _fitting(block: Shape) -> Shape:
    """Halve a block's rows and columns until it takes at most half of the memory."""
    (depth, side, _), limit = block, memory_limit()
    while side > 128 and 2 * _BYTES_PER_VOXEL * depth * side**2 > limit:
        side //= 2
    return depth, side, side


def score_volume(
    prediction: Volume,
    truth: Volume,
    mask: Volume | None,
    conventions: Conventions,
    block: Shape = BLOCK,
) -> dict[str, float]:
    """Give the Rand, VI and CREMI scores and the pixel error of one volume, as `Scorer` does."""
    tables, wrong, pixels = [np.empty((0, 3), np.uint64)], 0, 0
    for part in scored_blocks(prediction, truth, mask, conventions, block):
        tables.append(count_overlaps(part.predicted, part.true, part.counted))
        if sum(map(len, tables[1:])) > max(len(tables[0]), 2**16):
            tables = [sum_equal_rows(np.concatenate(tables))]
        assert part.borders
        differs = np.not_equal(*part.borders)
        differs = differs if part.unmasked is None else differs[part.unmasked]
        wrong, pixels = wrong + int(np.count_nonzero(differs)), pixels + differs.size
    overlaps = Overlaps.from_rows(np.concatenate(tables), conventions)
    scores = overlap_scores(overlaps, math.prod(truth.shape))
    return scores | {"pixel_error": wrong / pixels if pixels else math.nan}
