"""Starting the fast FFN from the weights of another one, or of a U-Net on folded pixels."""

import logging

from torch import Tensor, nn
from torch.nn import functional

from neuropil.errors import UserError
from neuropil.weights import find_checkpoint
from neuropil.weights.tensors import not_finite, read_data

log = logging.getLogger(__name__)

_NARROW = 32
"""The first width of a released snemi3d-best. Its encoder lives on in snemi3d-ffn, so that configs
which name it keep working."""


def take_weights(model: nn.Module, checkpoint: str) -> None:
    """Copy each tensor that has the name and the shape of one of the model's own.

    A U-Net with `fold=2`, also as an earlier stage, counts as the image encoder.
    """
    stored, own = _tensors_in(checkpoint), model.state_dict()
    if checkpoint == "snemi3d-best" and len(own.get("encoder.stem.0.weight", ())) == _NARROW:
        log.info("snemi3d-best is wider than this encoder, which starts from that of snemi3d-ffn")
        stored = _tensors_in("snemi3d-ffn")
        stored = {name: each for name, each in stored.items() if name.startswith("encoder.")}
    taken = {}
    for name, tensor in stored.items():
        name = name.removeprefix("earlier.")
        if name.startswith("network."):
            name = name.replace("network.", "encoder.", 1)
            tensor = _on_cells(tensor) if name == "encoder.stem.0.weight" else tensor
        if name in own and own[name].shape == tensor.shape:
            taken[name] = tensor
    if any(name.startswith("encoder.") and ".head." not in name for name in own.keys() - taken):
        raise UserError(
            f"initial_weights={checkpoint} does not fit the image encoder. Give a fast FFN, or a "
            "U-Net with fold=2, whose widths are model.architecture.image_widths."
        )
    for name, kind in not_finite(taken):
        raise UserError(f"initial_weights={checkpoint} cannot be used, since {name} is {kind}.")
    model.load_state_dict(taken, strict=False)


def _tensors_in(checkpoint: str) -> dict[str, Tensor]:
    stored = read_data(path := find_checkpoint(checkpoint))
    if not (isinstance(stored, dict) and isinstance(weights := stored.get("state_dict"), dict)):
        raise UserError(f"{path} is damaged, or is no neuropil checkpoint.")
    return {str(name): each for name, each in weights.items() if isinstance(each, Tensor)}


def _on_cells(stem: Tensor) -> Tensor:
    """Turn 6 x 6 filters of stride 2 into the same as 5 x 5 filters on cells of 2 x 2 pixels."""
    if stem.shape[1:] != (1, 1, 6, 6):
        return stem
    return functional.pad(functional.pixel_unshuffle(stem[:, 0], 2), (1, 1, 1, 1))[:, :, None]
