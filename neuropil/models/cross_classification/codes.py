"""Objects as strings of colours (the paper's section 2), and back."""

import itertools
from dataclasses import dataclass
from functools import cache

import numba
import numpy as np


@dataclass(frozen=True)
class Codebook:
    """Labels count from 1, and so do colours. Label 0 is colour 0 in every digit."""

    words: np.ndarray
    """uint8 (label, digit)."""
    alphabet: int

    @classmethod
    def draw(cls, count: int, alphabet: int, distance: int, rng: np.random.Generator) -> "Codebook":
        """Random words for `count` labels, any two of which differ in `distance` digits or more."""
        digits = 1
        while alphabet**digits < count or len(lexicode(alphabet, digits, distance)) < count:
            digits += 1
        numbers = rng.choice(lexicode(alphabet, digits, distance), count, replace=False)
        words = np.zeros((count + 1, digits), np.uint8)
        words[1:] = numbers[:, None] // alphabet ** np.arange(digits) % alphabet + 1
        return cls(words, alphabet)

    def encode(self, labels: np.ndarray) -> np.ndarray:
        """One colouring for each digit: (digit, ...)."""
        return self.words.T[:, labels]

    def look_up(self, colours: np.ndarray) -> np.ndarray:
        """The paper's decoding of (digit, ...): the label with just that word, or else 0."""
        places = (self.alphabet + 1) ** np.arange(len(colours))
        known, seen = self.words @ places, np.tensordot(places, colours, 1)
        order = np.argsort(known)
        labels = order[np.searchsorted(known, seen, sorter=order).clip(max=len(known) - 1)]
        return np.where(known[labels] == seen, labels, 0)

    def likeliest(self, logits: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Of the candidate labels, the most probable by the logits (digit, colour, ...)."""
        chosen = np.eye(self.alphabet + 1, dtype=np.float32)[self.words[candidates]]
        return candidates[np.tensordot(logits, chosen, ((0, 1), (1, 2))).argmax(axis=-1)]


@cache
def lexicode(alphabet: int, digits: int, distance: int) -> np.ndarray:
    """Count upwards, and keep each number that is far enough from all those kept.

    With 2 or 4 colours this gives the parity and Hamming codes (Conway and Sloane 1986).
    """
    places = [alphabet**digit for digit in range(digits)]
    changes = list(itertools.combinations(places, min(distance - 1, digits)))
    return _greedy(alphabet, alphabet**digits, np.array(changes, np.int64))


@numba.njit(cache=True)
def _greedy(alphabet: int, total: int, changes: np.ndarray) -> np.ndarray:
    """Each row of `changes` holds places; a word that differs only in those is too near."""
    free = np.ones(total, np.bool_)
    for word in range(total):
        if free[word]:
            for places in changes:
                for choice in range(alphabet ** len(places)):
                    near, rest = word, choice
                    for place in places:
                        near += (rest % alphabet - word // place % alphabet) * place
                        rest //= alphabet
                    free[near] &= near <= word
    return np.flatnonzero(free)
