"""How alike superpixels look: histograms of grey and of texture, and their divergence."""

import numpy as np
from scipy import sparse
from skimage.feature import local_binary_pattern

from neuropil.hardware import in_threads
from neuropil.models.hypergraph.superpixels import SectionPartition

_GREY_BINS, _PATTERNS = 32, 10
_RANGE = 3  # deviations on each side of the mean grey


def histograms(image: np.ndarray, superpixels: SectionPartition) -> np.ndarray:
    """Compute each superpixel's distributions of grey value and of local binary pattern.

    `image` is (z, y, x), normalised to unit deviation. The result is (superpixel, bin), with the
    two distributions side by side, so that their divergences add.
    """
    grey = ((image / _RANGE + 1) * 128).clip(0, 255).astype(np.uint8)
    patterns = np.stack(in_threads(lambda s: local_binary_pattern(s, 8, 1, "uniform"), grey))
    parts = []
    for values, bins in [(grey // (256 // _GREY_BINS), _GREY_BINS), (patterns, _PATTERNS)]:
        index = superpixels.ids * bins + values.astype(np.int64)
        counts = np.bincount(index.ravel(), minlength=len(superpixels) * bins).reshape(-1, bins)
        # Half a pixel in each bin, or the empty ones of a small superpixel would outweigh the rest.
        parts.append((counts + 0.5) / (superpixels.areas[:, None] + bins / 2))
    return np.hstack(parts)


class Appearance:
    """The similarity of superpixels, w = exp(-KL / s), from their (superpixel, bin) histograms.

    The scale s is the median divergence between the (pair, 2) `neighbours`.
    """

    def __init__(self, histograms: np.ndarray, neighbours: np.ndarray) -> None:
        self.shares, self.logs = histograms, np.log(histograms)
        divergences = self.divergence(neighbours)
        self.scale = np.median(divergences) + 1e-9 if len(divergences) else 1.0
        self.neighbours, self.neighbour_weights = neighbours, np.exp(-divergences / self.scale)

    def divergence(self, pairs: np.ndarray) -> np.ndarray:
        """Return the symmetric Kullback-Leibler divergence of each of the (pair, 2) superpixels."""
        a, b = pairs.T
        total = np.zeros(len(pairs))
        for shares, logs in zip(self.shares.T.copy(), self.logs.T.copy(), strict=True):
            total += (shares[a] - shares[b]) * (logs[a] - logs[b])
        return total

    def weights(self, pairs: np.ndarray) -> np.ndarray:
        """Return the similarity, from 0 to 1, of each of the (pair, 2) superpixels."""
        return np.exp(-self.divergence(pairs) / self.scale)

    def group_weights(self, incidence: sparse.csr_array) -> np.ndarray:
        """Return each hyperedge's weight: the geometric mean of w over all pairs of its nodes.

        `incidence` is (superpixel, hyperedge).
        """
        members, sizes = incidence.T, incidence.sum(axis=0)
        own = members @ (self.shares * self.logs).sum(axis=1)
        crossed = ((members @ self.shares) * (members @ self.logs)).sum(axis=1)
        mean = 2 * (sizes * own - crossed) / np.maximum(sizes * (sizes - 1), 1)
        return np.exp(-mean / self.scale)
