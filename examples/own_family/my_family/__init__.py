"""A new dense model: it predicts cell interiors, and inherits all decoders and their tuning."""

from dataclasses import dataclass

import torch

from neuropil.datamodules.sampling import PatchRequest
from neuropil.decoding.boundaries import BoundaryAffinities
from neuropil.metrics.borders import border_pixels
from neuropil.models.dense import DenseModel, DenseSettings
from neuropil.models.recipe import Recipe
from neuropil.networks.residual_unet import ResidualUNet


@dataclass(frozen=True)
class Options:
    width: int = 16


def example(patch):
    inside = ~border_pixels(patch.labels)
    return {"image": patch.image[None], "inside": inside[None], "known": patch.mask[None]}


class InteriorNet(DenseModel):
    context = (2, 8, 8)

    def __init__(
        self, preprocessing, architecture: Options, recipe: Recipe, settings: DenseSettings
    ):
        super().__init__(preprocessing, architecture, recipe, settings)
        self.network = ResidualUNet([architecture.width], outputs=1, isotropic=False)

    def patch_request(self):
        return PatchRequest((4, 48, 48), self.recipe.batch_size, example)

    def training_step(self, batch, index):
        return self.loss_of(self(batch["image"]), batch["inside"], batch["known"])

    def predict(self, block):
        logits = self(torch.from_numpy(block.image).to(self.device)[None, None])[0, 0]
        borders = 1 - logits[block.core.slices].float().sigmoid().cpu().numpy()
        return BoundaryAffinities.of(borders, self.preprocessing.model_voxel_size)
