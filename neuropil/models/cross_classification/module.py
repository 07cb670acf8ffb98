"""3C as a model that trains, segments and tunes itself, after a network that finds borders."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import PatchRequest
from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.decoders import search_threshold
from neuropil.decoding.finite import check_finite
from neuropil.decoding.region_graph import RegionGraph
from neuropil.decoding.votes import ProfileVotes
from neuropil.decoding.zlateski import connected_components
from neuropil.errors import UserError
from neuropil.losses import SoftmaxCrossEntropy
from neuropil.models.cross_classification.examples import transfer_example
from neuropil.models.cross_classification.linking import Links
from neuropil.models.cross_classification.networks import (
    Classifier,
    LstmUNet,
    Maxout,
    OwnClassifier,
)
from neuropil.models.cross_classification.settings import CrossSettings, Linkage
from neuropil.models.cross_classification.streaming import Extension, track
from neuropil.models.cross_classification.transfer import CrossClassifier, Transfer
from neuropil.models.dense import DenseModel
from neuropil.models.recipe import NetworkChoice, Recipe, Share
from neuropil.models.seeds import CORE, ORPHAN_VOXELS, given_seeds, regions_of, tune_cut
from neuropil.models.segmenter import Block, ReadSlab, ScoreFn, Segmentation, Segmenter
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

log = logging.getLogger(__name__)

_TRANSFER_OPTIONS = ("seed_threshold", "seed_merge", "distance", "decoding", "reach", "tile")


@dataclass(frozen=True)
class CrossArchitecture(NetworkChoice):
    """Which classifier to build: one of the paper's two, or a user's `network`."""

    design: Literal["lstm_unet", "maxout"]
    alphabet: Annotated[int, Field(ge=2, le=16)] = 4
    window: PositiveInt = 2
    """W: seeds are carried this many sections each way."""
    widths: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = (16, 24, 32, 48)
    """The channels of the U-Net's levels. The ConvLSTMs and Maxout take the first."""
    image_widths: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = (32, 40, 48, 56)
    """The channels of the levels of LSTM-UNet's image encoder."""
    subpixel: bool = False
    """Whether LSTM-UNet predicts every pixel, or every other one with the rest interpolated."""


@dataclass(frozen=True, kw_only=True)
class CrossRecipe(Recipe):
    """How 3C is trained. A user's `loss` gets the colours as channels, with one-hot targets."""

    colourings: PositiveInt = 1
    """The number of random colourings of each patch. They share its image features."""
    raw_share: Share = 0.25
    """The fraction of the patches that come without a border map, as in tracking."""
    neighbour_weight: PositiveFloat = 1.0
    """The loss counts this many times at pixels that the network gives another seed's colour."""


class CrossClassification(Segmenter):
    """Cross-classification clustering, or 3C (Meirovitch et al. 2019)."""

    config_name = "3c_{}"
    recipe: CrossRecipe
    settings: CrossSettings
    earlier: DenseModel
    network: Classifier

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: CrossArchitecture,
        recipe: CrossRecipe,
        settings: CrossSettings,
        earlier: DenseModel,
    ) -> None:
        super().__init__(preprocessing, architecture, recipe, settings, earlier)
        self.alphabet, self.window = sizes = architecture.alphabet, architecture.window
        if architecture.network is not None:
            self.network = own = OwnClassifier(*sizes, architecture.network, architecture.multiple)
            self.architecture = replace(architecture, multiple=own.network.multiple)
        elif architecture.design == "maxout":
            self.network = Maxout(*sizes, architecture.widths[0])
        else:
            widths = architecture.image_widths, architecture.widths
            self.network = LstmUNet(*sizes, *widths, architecture.subpixel)

    def forward(self, sections: Tensor, colourings: Tensor) -> Tensor:
        """Give the colours' logits in the sections around the seeds; see `Classifier.forward`."""
        return self.network(sections, colourings)

    def default_loss(self) -> nn.Module:
        return SoftmaxCrossEntropy()

    @property
    def context(self) -> Shape:
        return as_shape(np.add(self.earlier.context, (self.window, 0, 0)))

    @property
    def streams(self) -> bool:
        """Whether the present settings segment one section at a time."""
        return self.settings.mode == "stream" or bool(self.settings.seeds)

    def patch_request(self) -> PatchRequest:
        depth, multiple = 2 * self.window + 1, self.network.multiple
        shape = self.recipe.patch or (depth, 96, 96)
        if shape[0] != depth or np.mod(shape[1:], multiple).any():
            raise UserError(
                f"model.recipe.patch must have {depth} sections, and rows and columns that are "
                f"multiples of {multiple}."
            )
        example = partial(
            transfer_example,
            raw_share=self.recipe.raw_share,
            seed_threshold=self.settings.seed_threshold,
            seed_merge=self.settings.seed_merge,
        )
        return PatchRequest(shape, self.recipe.batch_size, example, cue=self.earlier.training_cue)

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        """Colour the seeds of a batch from `transfer_example` at random, and return the loss."""
        seeds, copies = batch["seeds"], self.recipe.colourings
        size = (len(seeds), copies, int(seeds.max()) + 1)
        palettes = torch.randint(1, self.alphabet + 1, size, device=self.device)
        palettes[..., 0] = 0

        def coloured(ids: Tensor) -> Tensor:
            index = ids.flatten(1)[:, None].expand(-1, copies, -1)
            return palettes.gather(2, index).unflatten(2, ids.shape[1:])

        # Colourings join the batch, and the sections on both sides stand along z.
        logits = self(batch["sections"], coloured(seeds)).flatten(2, 3).flatten(0, 1)
        colours = coloured(batch["targets"]).flatten(2, 3).flatten(0, 1)
        targets = functional.one_hot(colours, self.alphabet + 1).movedim(-1, 1)
        weights = batch["weights"].flatten(1, 2).repeat_interleave(copies, dim=0)
        chosen = logits.detach().max(dim=2).indices
        stolen = (chosen != colours) & (chosen != 0)
        weights = torch.where(stolen, weights * self.recipe.neighbour_weight, weights)
        return self.loss_of(logits.transpose(1, 2), targets, weights[:, None])

    def transfer(self) -> Transfer:
        """Return the function that carries a section's ids to its neighbours by this network."""

        def classify(sections: np.ndarray, colourings: np.ndarray, sides: int) -> np.ndarray:
            height, width = colourings.shape[1:]
            padding = (0, -width % self.network.multiple, 0, -height % self.network.multiple)
            inputs = (torch.from_numpy(each.copy())[None] for each in (sections, colourings))
            padded = [functional.pad(each.to(self.device), padding) for each in inputs]
            logits = self.network(*padded, sides)[0, ..., :height, :width]
            return check_finite(logits.movedim(3, 1).cpu().numpy())

        return CrossClassifier(classify, self.alphabet, self.settings)

    def _around(self, block: Block) -> tuple[Box, Box]:
        """Give the core with W more sections at each end, and the part of that in the block."""
        wanted = block.core.grow((self.window, 0, 0))
        return wanted, wanted & Box.of(block.image.shape)

    def sections(self, block: Block, cue: np.ndarray | None = None) -> np.ndarray:
        """Stack the image and the `cue` as (z + 2W, 2, y, x), for the core and W sections around.

        The cue is the interior from -1 to 1, or zeros if there is none.
        """
        wanted, present = self._around(block)
        image = block.image[present.slices]
        pair = np.stack([image, np.zeros_like(image) if cue is None else cue], axis=1)
        return np.pad(pair, [present.padding_to(wanted)[0], (0, 0), (0, 0), (0, 0)], "symmetric")

    def seeded(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Run the earlier stage on a block, and find its 2D seeds.

        Returns:
            The `sections` with their cue; and for the core, the (z, y, x) regions, their seeds, and
            the (3, z, y, x) affinities.
        """
        _, present = self._around(block)
        affinities = self.earlier.affinities(replace(block, core=present))
        borders, core = affinities.boundaries(), block.core.relative_to(present).slices
        regions = regions_of(
            borders[core],
            self.settings.seed_threshold,
            self.settings.seed_merge,
            block.core_padding,
        )
        seeds = regions * (borders[core] < CORE)
        return self.sections(block, 1 - 2 * borders), regions, seeds, affinities.values[:3, *core]

    def links(self, block: Block) -> Links:
        """Transfer all seeds in the block's core, and count their overlaps."""

        def compute() -> Links:
            sections, regions, seeds, values = self.seeded(block)
            affinities = Affinities(values, NEAREST, self.preprocessing.model_voxel_size)
            links = Links.of(sections, regions, seeds, self.transfer())
            return replace(links, contacts=RegionGraph.of(regions, affinities))

        options = (getattr(self.settings, name) for name in _TRANSFER_OPTIONS)
        return self.recall(compute, block.image, block.core, *options)

    def profile_votes(self, block: Block) -> ProfileVotes:
        """Transfer the profiles of the block's core, and give the votes between them."""
        return self.links(block).profile_votes

    def segment_block(self, block: Block) -> Segmentation:
        settings = self.settings
        if self.streams:
            labels = np.empty(block.core.shape, np.uint64)
            for z, section in self.stream_sections(block.slab, len(labels)):
                labels[z] = section
            return Segmentation(labels)
        threshold = settings.threshold
        if threshold is None:
            threshold = settings.thresholds.get(settings.linkage, 0.5)
        links = self.links(block)
        return Segmentation(
            links.labels(settings.linkage, threshold, settings.orphan_voxels, settings.agreement)
        )

    def stream_sections(self, read: ReadSlab, depth: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index and the (y, x) labels of each of `depth` sections.

        With given seeds it tracks down and then up from their section. Otherwise it goes down.
        """
        if self.settings.seeds:
            yield from self._track(self.settings.seeds, read, depth)
            return
        extension = Extension(self.transfer())
        for first in range(0, depth, self.settings.slab):
            block = read(first, min(first + self.settings.slab, depth))
            sections, regions, seeds, affinities = self.seeded(block)
            cores = connected_components(affinities, self.settings.core_threshold)
            yield from enumerate(extension.slab(sections, regions, seeds, cores), start=first)

    def _track(self, source: str, read: ReadSlab, depth: int) -> Iterator[tuple[int, np.ndarray]]:
        block, factors = read(0, 1), self.preprocessing.factors
        first, ids = given_seeds(source, self.settings.seed_section, block, depth, factors)
        yield first, ids
        for step, sources in [(1, range(first, depth - 1)), (-1, range(first, 0, -1))]:
            windows = (self.sections(read(z, z + 1))[::step] for z in sources)
            for z, section in zip(sources, track(windows, ids, self.transfer()), strict=True):
                yield z + step, section

    def tune(self, blocks: Sequence[Block], judge: ScoreFn) -> None:
        self.settings = best = tune_cut(self.settings, partial(self._tuned, blocks, judge))
        log.info(
            "Tuned: seed_merge %g, thresholds %s, orphans below %d voxels",
            *(best.seed_merge, best.thresholds, best.orphan_voxels),
        )

    def _tuned(
        self, blocks: Sequence[Block], judge: ScoreFn, settings: CrossSettings
    ) -> tuple[float, CrossSettings]:
        """Search each linkage's threshold, and then the size of orphans."""
        self.settings = settings
        links = list(map(self.links, blocks))

        def error(
            linkage: Linkage, threshold: float, orphans: int = settings.orphan_voxels
        ) -> float:
            return judge(
                [each.labels(linkage, threshold, orphans, settings.agreement) for each in links]
            )

        thresholds = {
            linkage: search_threshold(partial(error, linkage), "mean")[0]
            for linkage in dict.fromkeys([settings.linkage, *settings.thresholds])
        }
        chosen = partial(error, settings.linkage, thresholds[settings.linkage])
        least, orphans = min((chosen(size), size) for size in ORPHAN_VOXELS)
        return least, replace(settings, thresholds=thresholds, orphan_voxels=orphans)
