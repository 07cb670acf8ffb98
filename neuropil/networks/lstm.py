"""The gates that all convolutional LSTMs share."""

import torch
from torch import Tensor


def lstm_step(gates: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
    """The hidden state and the memory, from (batch, 4 x width, ...). No memory is one of zeros."""
    write, keep, show, _ = gates.sigmoid().chunk(4, dim=1)
    news = gates.chunk(4, dim=1)[3].tanh()
    memory = write * news if memory is None else torch.addcmul(keep * memory, write, news)
    return show * memory.tanh(), memory
