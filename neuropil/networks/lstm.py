"""The gates that all convolutional LSTMs share."""

import torch
from torch import Tensor


def lstm_step(gates: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
    """Apply the LSTM's gates, and return the new hidden state and cell state.

    Args:
        gates: (batch, 4 x width, ...) pre-activations of the input gate, the forget gate, the
            output gate and the candidate, in that order.
        memory: the (batch, width, ...) cell state, or None for zeros.
    """
    input_gate, forget_gate, output_gate, _ = gates.sigmoid().chunk(4, dim=1)
    candidate = gates.chunk(4, dim=1)[3].tanh()
    if memory is None:
        memory = input_gate * candidate
    else:
        memory = torch.addcmul(forget_gate * memory, input_gate, candidate)
    return output_gate * memory.tanh(), memory
