"""Where the field of view goes next (section 3.2)."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape


@dataclass(frozen=True)
class FieldOfView:
    """The size of the network's input and the length of its moves, in (z, y, x) voxels."""

    size: Shape
    deltas: Shape
    """The length of a move along each axis; 0 for none."""
    stride: Shape = (1, 1, 1)
    """The corner of a field of view is rounded down to a multiple of this."""

    def __post_init__(self) -> None:
        if not all(0 <= d <= n - n // 2 - s for n, d, s in zip(*vars(self).values(), strict=True)):
            raise UserError(
                f"Steps of {list(self.deltas)} leave a field of view of {list(self.size)}. Make "
                "each step less than half the field."
            )

    def at(self, position: Shape) -> Box:
        """Return the box of the field of view that is centred on a (z, y, x) voxel."""
        axes = zip(position, self.size, self.stride, strict=True)
        return Box.of(self.size, ((p - n // 2) // s * s for p, n, s in axes))

    def positions_in(self, box: Box) -> Box:
        """Return the centres at which the field of view lies inside `box`.

        The corner of `box` must be a multiple of the stride.
        """
        start = np.add(box.start, np.floor_divide(self.size, 2))
        return Box.of(np.maximum(np.subtract(box.shape, self.size) + 1, 0), start)


def face_maxima(
    logits: np.ndarray, box: Box, position: Shape, deltas: Shape, threshold: float
) -> list[Shape]:
    """Propose moves: the highest voxel on each face of the box `position` +- `deltas`.

    Args:
        logits: (z, y, x) mask logits that cover `box`.
        box: where the logits lie.
        position: the centre of the field of view.
        deltas: the length of a move along each axis, in voxels.
        threshold: the logit that a face must reach to give a move.

    Returns:
        Up to six (z, y, x) voxels, with the highest logit first.
    """
    low = [p - d for p, d in zip(position, deltas, strict=True)]
    inner = logits[Box.of((2 * d + 1 for d in deltas), low).relative_to(box).slices]
    found = set()
    for axis, delta in enumerate(deltas):
        for side in (0, 2 * delta) if delta else ():
            face = inner[(slice(None),) * axis + (side,)]
            place = list(divmod(int(face.argmax()), face.shape[1]))
            if (score := float(face[*place])) >= threshold:
                place.insert(axis, side)
                found.add((score, as_shape(a + b for a, b in zip(low, place, strict=True))))
    return [voxel for _, voxel in sorted(found, reverse=True)]


class MoveQueue:
    """A first-in, first-out queue of positions for the field of view.

    Positions are binned in a grid of cells of `deltas` voxels, centred on the seed. Each cell is
    visited at most once.
    """

    def __init__(self, seed: Shape, deltas: Shape) -> None:
        self.seed, self.deltas = seed, deltas
        self.waiting, self.visited = deque([seed]), set[Shape]()

    def peek(self, is_valid: Callable[[Shape], bool]) -> Shape | None:
        """Return the next valid position in an unvisited cell, or None. Drop those before it."""
        while self.waiting:
            if self._cell(self.waiting[0]) not in self.visited and is_valid(self.waiting[0]):
                return self.waiting[0]
            self.waiting.popleft()
        return None

    def visit(self, position: Shape, moves: list[Shape]) -> None:
        """Mark the cell of `position` as visited, and queue the `moves` found there."""
        self.visited.add(self._cell(position))
        self.waiting.extend(moves)

    def _cell(self, position: Shape) -> Shape:
        axes = zip(position, self.seed, self.deltas, strict=True)
        return as_shape((p - s + d // 2) // max(d, 1) for p, s, d in axes)
