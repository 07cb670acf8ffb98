"""The encoder, and the hierarchy of cells that decodes each object's mask (figure 1)."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from neuropil.models.cconvlstm.cells import CConvLSTM, LSTMState
from neuropil.models.cconvlstm.encoder import STRIDE, ResNet

Variant = Literal["st", "stl", "stn", "stc"]

Pyramid = Sequence[Tensor]
"""(batch, channel, y, x) for each level, from the coarsest to the finest."""


class Tracker(nn.Module):
    """`encode` runs once for a section, and `forward` for each group of objects in a window."""

    def __init__(self, encoder: ResNet, widths: Sequence[int], variant: Variant) -> None:
        super().__init__()
        self.encoder, self.local = encoder, variant in ("stl", "stc")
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
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def encode(self, sections: Tensor) -> Pyramid:
        """All that depends on (batch, image and border map, y, x) alone."""
        features = self.encoder(sections.contiguous(memory_format=torch.channels_last))[::-1]
        levels = zip(self.cells, self.projections, features, strict=True)
        return [cell.encode(project(each)) for cell, project, each in levels]

    def forward(
        self, clip: Sequence[Pyramid], reference: Tensor, truth: Tensor | None = None
    ) -> Tensor:
        """Logits (window, slot, section, y, x) of the masks (window, slot, y, x) in `clip[0]`.

        Each section is given the masks of the one before: those of `truth`, or else its own.
        """
        masks = _pyramid(reference)
        backward = self._backward(clip, masks)
        kept, logits = [LSTMState() for _ in self.cells], []
        for z, images in enumerate(clip):
            output = None
            for level, cell in enumerate(self.cells):
                inputs = _inputs(output, masks[level])
                output = cell(images[level], inputs, backward[z][level], kept[level])
            planes = functional.pixel_shuffle(self.head(output), 2)[:, 0].float()
            logits.append(planes.unflatten(0, (-1, len(reference))).transpose(0, 1))
            if z:  # the reference section's masks are given
                masks = _pyramid(logits[z].detach().sigmoid() if truth is None else truth[:, :, z])
        return torch.stack(logits, dim=2)

    def _backward(self, clip: Sequence[Pyramid], masks: Pyramid) -> list[list[Tensor | None]]:
        """From the last section to the first. No mask is predicted yet, so all get the given."""
        states: list[list[Tensor | None]] = [[None] * len(masks) for _ in range(len(clip) + 1)]
        for z in reversed(range(len(clip)) if self.local else ()):
            for level, cell in enumerate(self.cells):
                inputs = _inputs(states[z][level - 1] if level else None, masks[level])
                states[z][level] = cell.step_back(clip[z][level], inputs, states[z + 1][level])
        return states


def crop(pyramid: Pyramid, corners: Sequence[Sequence[int]], width: int) -> Pyramid:
    """Square windows, one after another. Corners (y, x) and width are multiples of the stride."""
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
