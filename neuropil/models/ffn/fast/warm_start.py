"""Starting the fast FFN from the weights of another one, or of a U-Net on folded pixels."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from neuropil.errors import UserError
from neuropil.weights import find_checkpoint


def take_weights(model: nn.Module, checkpoint: str) -> None:
    """Copy each tensor that has the name and the shape of one of the model's own.

    A U-Net with `fold=2`, also as an earlier stage, counts as the image encoder.
    """
    path, own = find_checkpoint(checkpoint), model.state_dict()
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)["state_dict"]
    except Exception as error:  # torch has many ways to refuse a file
        raise UserError(f"{path} is damaged, or is no neuropil checkpoint.") from error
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
    model.load_state_dict(taken, strict=False)


def _on_cells(stem: Tensor) -> Tensor:
    """Turn 6 x 6 filters of stride 2 into the same as 5 x 5 filters on cells of 2 x 2 pixels."""
    if stem.shape[1:] != (1, 1, 6, 6):
        return stem
    return functional.pad(functional.pixel_unshuffle(stem[:, 0], 2), (1, 1, 1, 1))[:, :, None]
