"""Objects as strings of colours (the paper's section 2), and back."""

import itertools
from dataclasses import dataclass
from functools import cache

import numba
import numpy as np


@dataclass(frozen=True)
class Codebook:
    """A code that gives each object a word of `alphabet` colours (the paper's section 2).

    Labels count from 1, and so do colours. Label 0 is colour 0 in every digit.
    """

    words: np.ndarray
    """uint8 (label, digit)."""
    alphabet: int

    @classmethod
    def draw(cls, count: int, alphabet: int, distance: int, rng: np.random.Generator) -> "Codebook":
        """Draw random words for `count` labels, any two differing in at least `distance` digits."""
        digits = 1
        while alphabet**digits < count or len(lexicode(alphabet, digits, distance)) < count:
            digits += 1
        numbers = rng.choice(lexicode(alphabet, digits, distance), count, replace=False)
        words = np.zeros((count + 1, digits), np.uint8)
        words[1:] = numbers[:, None] // alphabet ** np.arange(digits) % alphabet + 1
        return cls(words, alphabet)

    def encode(self, labels: np.ndarray) -> np.ndarray:
        """Turn labels of any shape into colours (digit, ...): one colouring for each digit."""
        return self.words.T[:, labels]

    def decode_exact(self, colours: np.ndarray) -> np.ndarray:
        """Turn colours (digit, ...) into labels as the paper does, with 0 where no word matches."""
        places = (self.alphabet + 1) ** np.arange(len(colours))
        known, seen = self.words @ places, np.tensordot(places, colours, 1)
        order = np.argsort(known)
        labels = order[np.searchsorted(known, seen, sorter=order).clip(max=len(known) - 1)]
        return np.where(known[labels] == seen, labels, 0)

    def decode_most_likely(self, logits: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Choose at each pixel the most probable of the `candidates`, a 1D array of labels.

        `logits` are (digit, colour, ...), and the result is (...).
        """
        chosen = np.eye(self.alphabet + 1, dtype=np.float32)[self.words[candidates]]
        return candidates[np.tensordot(logits, chosen, ((0, 1), (1, 2))).argmax(axis=-1)]


@cache
def lexicode(alphabet: int, digits: int, distance: int) -> np.ndarray:
    """List the words of the lexicographic code with this Hamming `distance`, as integers.

    It counts upwards in base `alphabet`, and keeps each number that is far enough from all those
    kept. With 2 or 4 colours this gives the parity and Hamming codes (Conway and Sloane 1986).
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
