"""Windows that move with their objects, while the recurrent state stays in place in the tissue."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from neuropil.models.cconvlstm.cells import LSTMState
from neuropil.models.cconvlstm.network import Pyramid, Tracker, crop


def shift(maps: Tensor, moves: np.ndarray, width: int) -> Tensor:
    """Give what windows (n, channel, y, x) hold after they move. What comes into view is zero.

    The (n, 2) `moves` and the windows' `width` are in pixels of the image, at any level.
    """
    if not moves.any():
        return maps
    size, moved = maps.shape[-1], maps.clone()
    for row in np.flatnonzero(moves.any(axis=1)).tolist():
        y, x = np.clip(moves[row] * size // width, -size, size).tolist()
        moved[row] = functional.pad(maps[row], (-x, x, -y, y))
    return moved


def move_states(states: Sequence[LSTMState], moves: np.ndarray, width: int) -> list[LSTMState]:
    """Keep each level's state in its place in the tissue while the windows move; see `shift`."""
    return [state.map(lambda maps: shift(maps, moves, width)) for state in states]


def in_moving_windows(
    network: Tracker, sections: Tensor, masks: Tensor, truth: Tensor | None, corners: np.ndarray
) -> Tensor:
    """Follow masks through training clips, and give logits (n, slot, section, window, window).

    Args:
        network: a tracker with a `lookahead`.
        sections: (n, section, 2, y, x), the image and the interior from -1 to 1.
        masks: (n, slot, window, window), those of the first section.
        truth: masks like the logits, for teacher forcing, or None.
        corners: (n, section, 2), the (y, x) corner of the window in each section.
    """
    (count, depth), width = sections.shape[:2], masks.shape[-1]
    encoded = network.encode(sections.transpose(0, 1).flatten(0, 1))
    pyramids = list(zip(*(level.split(1) for level in encoded), strict=True))

    @cache
    def features(z: int, at: tuple[int, ...]) -> Pyramid:
        pairs = zip(pyramids[z * count :], np.reshape(at, (-1, 1, 2)).tolist(), strict=False)
        windows = [crop(pyramid, corner, width) for pyramid, corner in pairs]
        return list(map(torch.cat, zip(*windows, strict=True)))

    states, logits, ahead = list[LSTMState](), [], network.local * (network.lookahead or 0)
    for z in range(depth):
        if z:
            moves = corners[:, z] - corners[:, z - 1]
            masks = shift(masks.float(), moves, width)
            states = move_states(states, np.tile(moves, (masks.shape[1], 1)), width)
        seen = range(z, min(z + 1 + ahead, depth))
        clip = [features(each, tuple(corners[:, z].ravel())) for each in seen]
        logits.append(network.step(clip, masks, states))
        if z:
            masks = logits[z].detach().sigmoid() if truth is None else truth[:, :, z]
    return torch.stack(logits, dim=2)
