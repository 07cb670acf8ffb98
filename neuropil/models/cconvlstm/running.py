"""Running the trained network on the windows of a volume."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from neuropil.decoding.finite import check_finite
from neuropil.models.cconvlstm.cells import LSTMState
from neuropil.models.cconvlstm.network import Pyramid, Tracker, crop
from neuropil.models.cconvlstm.tracking import Corner, Windows


class Runner:
    """The network on one volume. Each section is encoded once in a sweep, for all its objects.

    Args:
        network: the tracker.
        windows: how sections are tiled.
        clip: the number of sections in a clip.
        image: the normalised (z, y, x) image.
        borders: its (z, y, x) boundary probabilities.
    """

    def __init__(
        self, network: Tracker, windows: Windows, clip: int, image: np.ndarray, borders: np.ndarray
    ) -> None:
        self.network, self.width = network, windows.width
        self.device = device = network.head.weight.device
        # A step reads its own section, and those of the backward cells.
        self.sections_seen = 1 + (network.lookahead or clip - 1) * network.local

        @lru_cache(max(clip, self.sections_seen))
        def encode(z: int) -> Pyramid:
            pair = windows.pad(np.stack([image[z], 1 - 2 * borders[z]]), reflect=True)
            return network.encode(torch.from_numpy(pair).to(device)[None])

        self._encode = encode

    def step(
        self,
        sections: Sequence[int],
        corners: Sequence[Corner],
        masks: Tensor,
        states: list[LSTMState],
    ) -> Tensor:
        """Run the network on one section. `following.Step` describes the arguments."""
        clip = self._features(sections[: self.sections_seen], corners)
        return self.network.step(clip, masks, states).sigmoid_()

    def follow(
        self, sections: Sequence[int], corners: Sequence[Corner], masks: np.ndarray
    ) -> np.ndarray:
        """Run the network on one clip. `tracking.Follow` describes the arguments."""
        clip = self._features(sections, corners)
        logits = self.network(clip, torch.from_numpy(masks).to(self.device))
        return check_finite(logits.sigmoid_().cpu().numpy())

    def _features(self, sections: Sequence[int], corners: Sequence[Corner]) -> list[Pyramid]:
        return [crop(self._encode(z), corners, self.width) for z in sections]
