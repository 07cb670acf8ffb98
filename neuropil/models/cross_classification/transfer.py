"""Carrying all labels of a section to its neighbours at once (the paper's figure 4)."""

from collections.abc import Callable

import numpy as np

from neuropil.models.cross_classification.codes import Codebook
from neuropil.models.cross_classification.settings import CrossSettings
from neuropil.volumes import Box
from neuropil.volumes.graph import numbered

Classify = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
"""From sections (2W + 1, 2, y, x), colourings (digit, y, x) and the number of sides to logits
(digit, colour, side, step, y, x)."""

Transfer = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
"""From those sections, ids (y, x) in the middle one and the number of sides to ids
(side, step, y, x). Side 0 is the sections after the middle one, and 1 those before it."""

_MARGIN = 48  # pixels that a tile sees of its neighbours
_CELL = 32  # pixels that share their candidates


class CrossClassifier:
    """A `Transfer` that encodes seeds as colours, classifies each digit, and decodes the result.

    Each tile has its own codebook, so the number of digits depends only on the objects in the tile.
    """

    def __init__(self, classify: Classify, alphabet: int, settings: CrossSettings) -> None:
        self.classify, self.alphabet, self.settings = classify, alphabet, settings
        self.rng = np.random.default_rng(0)

    def __call__(self, sections: np.ndarray, seeds: np.ndarray, sides: int) -> np.ndarray:
        plane = Box.of((1, *seeds.shape))
        result = np.zeros((sides, len(sections) // 2, *seeds.shape), seeds.dtype)
        for tile in plane.even_blocks([self.settings.tile] * 3):
            seen = tile.grow((0, _MARGIN, _MARGIN)) & plane
            if _cut(seeds, seen).any():
                moved = self._in_tile(_cut(sections, seen), _cut(seeds, seen), sides)
                _cut(result, tile)[:] = _cut(moved, tile.relative_to(seen))
        return result

    def _in_tile(self, sections: np.ndarray, seeds: np.ndarray, sides: int) -> np.ndarray:
        ids, labels = numbered(seeds)
        codebook = Codebook.draw(len(ids) - 1, self.alphabet, self.settings.distance, self.rng)
        logits = self.classify(sections, codebook.encode(labels), sides)
        if self.settings.decoding == "argmax":
            return ids[codebook.decode_exact(logits.argmax(axis=1))]
        decoded, plane = np.empty(logits.shape[2:], seeds.dtype), Box.of((1, *seeds.shape))
        reach = self.settings.reach or max(seeds.shape)
        for cell in plane.blocks((1, _CELL, _CELL)):
            candidates = np.union1d(_cut(labels, cell.grow((0, reach, reach)) & plane), [0])
            _cut(decoded, cell)[:] = ids[
                codebook.decode_most_likely(_cut(logits, cell), candidates)
            ]
        return decoded


def _cut(array: np.ndarray, box: Box) -> np.ndarray:
    _, rows, columns = box.slices
    return array[..., rows, columns]
