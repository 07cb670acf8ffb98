"""A user's own module, which the checkpoints own_network and own_recipe name."""

import torch


class Net(torch.nn.Sequential):
    def __init__(self, in_channels, out_channels, width=4):
        super().__init__(
            torch.nn.Conv3d(in_channels, width, (1, 5, 5), padding="same"),
            torch.nn.ReLU(),
            torch.nn.Conv3d(width, width, 3, padding="same"),
            torch.nn.ReLU(),
            torch.nn.Conv3d(width, out_channels, (1, 3, 3), padding="same"),
        )


class ScaledLoss(torch.nn.Module):
    """It has a weight, which a checkpoint stores beside the network's."""

    def __init__(self, scale=1.0):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor(scale))

    def forward(self, logits, targets, weights):
        return torch.nn.functional.binary_cross_entropy_with_logits(
            self.scale * logits, targets, weights
        )
