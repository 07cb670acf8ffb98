"""The encoder, and the hierarchy of cells that decodes each object's mask (figure 1)."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from neuropil.models.cconvlstm.cells import CConvLSTM, LSTMState
from neuropil.models.cconvlstm.encoder import STRIDE, OwnEncoder, ResNet

Variant = Literal["st", "stl", "stn", "stc"]

Pyramid = Sequence[Tensor]
"""(batch, channel, y, x) for each level, from the coarsest to the finest."""


class Tracker(nn.Module):
    """The encoder and the recurrent decoder that propagate masks through a clip of sections.

    `encode` runs once for a section, and `forward` for each group of objects in a window. `widths`
    are the decoder's channels from coarse to fine. `variant` adds to the spatio-temporal cell
    (`st`) local consistency (`stl`), non-local consistency (`stn`) or both (`stc`).

    With a `lookahead`, the backward cells start anew for each section, that many sections beyond
    it, and are given the latest masks. Without, they run once through a clip, on its first masks.
    """

    def __init__(
        self,
        encoder: ResNet | OwnEncoder,
        widths: Sequence[int],
        variant: Variant,
        lookahead: int | None = None,
    ) -> None:
        super().__init__()
        self.encoder, self.local = encoder, variant in ("stl", "stc")
        self.lookahead = lookahead
        projected, below = (widths[0], *widths[:-1]), (0, *widths[:-1])
        self.projections = nn.ModuleList(
            nn.Sequential(nn.Conv2d(a, b, 3, padding=1, bias=False), nn.BatchNorm2d(b))
            for a, b in zip(encoder.widths[::-1], projected, strict=True)
        )
        self.cells = [
            CConvLSTM(*sizes, self.local, variant in ("stn", "stc"))
            for sizes in zip(below, projected, widths, strict=True)
        ]
        self.levels = nn.ModuleList(self.cells)
        self.head = nn.Conv2d(widths[-1], 4, 3, padding=1)  # for each pixel of a 2 x 2 cell
        for module in self.modules():
            if isinstance(module, nn.Conv2d):  # a user's encoder is 3D, and has no such layout
                module.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def encode(self, sections: Tensor) -> Pyramid:
        """Compute the features shared by all objects, from image and borders (batch, 2, y, x)."""
        features = self.encoder(sections.contiguous(memory_format=torch.channels_last))[::-1]
        levels = zip(self.cells, self.projections, features, strict=True)
        return [cell.encode(project(each)) for cell, project, each in levels]

    def forward(
        self, clip: Sequence[Pyramid], reference: Tensor, truth: Tensor | None = None
    ) -> Tensor:
        """Predict the logits (window, slot, section, y, x) of each object in each section.

        Args:
            clip: each section's features, from `encode` and `crop`.
            reference: (window, slot, y, x) masks of the objects in the first section.
            truth: (window, slot, section, y, x) masks for teacher forcing. Without them, each
                section is given the masks predicted for the one before.
        """
        backward = None if self.lookahead else self._backward(clip, _pyramid(reference))
        masks, states, logits = reference, list[LSTMState](), []
        for z in range(len(clip)):
            logits.append(self.step(clip[z:], masks, states, backward[z] if backward else None))
            if z:  # the reference section's masks are given
                masks = logits[z].detach().sigmoid() if truth is None else truth[:, :, z]
        return torch.stack(logits, dim=2)

    def step(
        self,
        sections: Sequence[Pyramid],
        masks: Tensor,
        states: list[LSTMState],
        backward: Sequence[Tensor | None] | None = None,
    ) -> Tensor:
        """Predict the logits (window, slot, y, x) in the first of the sections.

        Args:
            sections: the features of that section, and of the next ones for the backward cells.
            masks: (window, slot, y, x), those of the section before, or the given ones.
            states: one for each level, which is updated. An empty list is filled, and this section
                is then the reference.
            backward: the backward cells' states in this section, if they are known.
        """
        levels, output = _pyramid(masks), None
        if not states:
            states += [LSTMState() for _ in self.cells]
        if backward is None:
            ahead = sections[1 : 1 + self.lookahead] if self.lookahead else sections
            backward = self._backward(ahead, levels)[0]
        for level, cell in enumerate(self.cells):
            inputs = _inputs(output, levels[level])
            output = cell(sections[0][level], inputs, backward[level], states[level])
        planes = functional.pixel_shuffle(self.head(output), 2)[:, 0].float()
        return planes.unflatten(0, (-1, len(masks))).transpose(0, 1)

    def _backward(self, clip: Sequence[Pyramid], masks: Pyramid) -> list[list[Tensor | None]]:
        """Run the backward cells from the last section to the first, all on the same masks."""
        states: list[list[Tensor | None]] = [[None] * len(masks) for _ in range(len(clip) + 1)]
        for z in reversed(range(len(clip)) if self.local else ()):
            for level, cell in enumerate(self.cells):
                inputs = _inputs(states[z][level - 1] if level else None, masks[level])
                states[z][level] = cell.step_back(clip[z][level], inputs, states[z + 1][level])
        return states


def crop(pyramid: Pyramid, corners: Sequence[Sequence[int]], width: int) -> Pyramid:
    """Cut square windows from each level, and concatenate them along the batch axis.

    The (y, x) `corners` and the `width` are in pixels of the image, and multiples of `STRIDE`.
    """
    strides = [STRIDE >> level for level in range(len(pyramid))]
    return [
        torch.cat(
            [each[..., y // n :, x // n :][..., : width // n, : width // n] for y, x in corners]
        )
        for each, n in zip(pyramid, strides, strict=True)
    ]


def _pyramid(masks: Tensor) -> Pyramid:
    levels = [masks.transpose(0, 1).flatten(0, 1)[:, None].float()]
    while len(levels) < STRIDE.bit_length():
        levels.append(functional.max_pool2d(levels[-1], 2))
    return levels[:0:-1]


def _inputs(below: Tensor | None, masks: Tensor) -> list[Tensor]:
    if below is None:
        return [masks]
    return [functional.interpolate(below, scale_factor=2, mode="bilinear"), masks]
