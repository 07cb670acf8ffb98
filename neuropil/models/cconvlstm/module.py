"""CConvLSTM as a model that trains, segments and tunes itself, after one that finds borders."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import PatchRequest
from neuropil.decoding.votes import ProfileVotes
from neuropil.errors import UserError
from neuropil.losses import MatchedSoftIoU
from neuropil.models.cconvlstm.encoder import STRIDE, EncoderName, OwnEncoder, ResNet
from neuropil.models.cconvlstm.examples import clip_example
from neuropil.models.cconvlstm.following import Step
from neuropil.models.cconvlstm.imagenet import load_imagenet
from neuropil.models.cconvlstm.modes import Profiles, labels_of, track_by_following, track_by_voting
from neuropil.models.cconvlstm.moving_windows import in_moving_windows
from neuropil.models.cconvlstm.network import Tracker, Variant, crop
from neuropil.models.cconvlstm.running import Runner
from neuropil.models.cconvlstm.settings import TrackingSettings
from neuropil.models.cconvlstm.tracking import Follow, Tracks, Windows
from neuropil.models.cconvlstm.tuning import LINKING_OPTIONS, tune_linking
from neuropil.models.dense import DenseModel
from neuropil.models.recipe import NetworkChoice, Recipe, Share
from neuropil.models.seeds import tune_cut
from neuropil.models.segmenter import Block, ScoreFn, Segmentation, Segmenter
from neuropil.parts import asked_for
from neuropil.volumes import Shape

log = logging.getLogger(__name__)

_Widths = Annotated[tuple[PositiveInt, ...], Field(min_length=5, max_length=5)]


@dataclass(frozen=True)
class TrackerArchitecture(NetworkChoice):
    """What the tracker's weights depend on. A user's `network` replaces the encoder."""

    variant: Variant = "stc"
    encoder: EncoderName = "light"
    widths: _Widths = (24, 24, 16, 16, 8)
    """The channels of the recurrent cells, from the coarsest level to the finest."""
    slots: PositiveInt = 4
    """The number of objects that are tracked together: M in the paper."""
    window: Annotated[int, Field(gt=0, multiple_of=2 * STRIDE)] = 64
    """The side of the square window that the decoder sees, in pixels."""
    lookahead: PositiveInt | None = None
    """The sections ahead that the backward cells see. With None they run once through a clip."""


@dataclass(frozen=True, kw_only=True)
class TrackerRecipe(Recipe):
    """How the tracker is trained. A user's `loss` gets the objects of a group as channels."""

    teacher_share: Share = 0.25
    """The fraction of the steps, from the first, that use teacher forcing."""
    cross_entropy: NonNegativeFloat = 1.0
    encoder_weights: str | None = None
    encoder_learning_rate: PositiveFloat | None = None
    reference_weight: Share = 1.0
    """The weight of the first section in the loss. Its masks are given."""


class RecurrentTracker(Segmenter):
    """The tracker of Gonda et al. 2021, which follows masks through sections with CConvLSTMs."""

    config_name = "cconvlstm"
    architecture: TrackerArchitecture
    recipe: TrackerRecipe
    settings: TrackingSettings
    earlier: DenseModel

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: TrackerArchitecture,
        recipe: TrackerRecipe,
        settings: TrackingSettings,
        earlier: DenseModel,
    ) -> None:
        super().__init__(preprocessing, architecture, recipe, settings, earlier)
        encoder: ResNet | OwnEncoder
        if architecture.network is None:
            encoder = ResNet.named(architecture.encoder)
        else:
            encoder = OwnEncoder(architecture.network, architecture.multiple)
            self.architecture = replace(architecture, multiple=encoder.network.multiple)
        self.network = Tracker(
            encoder, architecture.widths, architecture.variant, architecture.lookahead
        )
        self.windows = Windows(architecture.window, architecture.slots)

    @property
    def context(self) -> Shape:
        return self.earlier.context

    def default_loss(self) -> nn.Module:
        return MatchedSoftIoU(self.recipe.cross_entropy)

    def initialise(self) -> None:
        """Load the recipe's `encoder_weights`."""
        if source := self.recipe.encoder_weights:
            encoder = self.network.encoder
            if self.architecture.encoder != "resnet50" or not isinstance(encoder, ResNet):
                raise UserError("encoder_weights needs model.architecture.encoder=resnet50.")
            load_imagenet(encoder, asked_for(source, "encoder_weights"))

    def trained_parameters(self) -> list[Any]:
        """Give the encoder a group of its own, for its learning rate."""
        encoder = list(self.network.encoder.parameters())
        in_encoder = set(encoder)
        rest = [each for each in super().trained_parameters() if each not in in_encoder]
        rate = self.recipe.encoder_learning_rate
        return [{"params": rest}, {"params": encoder} | ({"lr": rate} if rate else {})]

    def patch_request(self) -> PatchRequest:
        window, slots = self.windows.width, self.windows.slots
        shape = self.recipe.patch or (4, window + 2 * STRIDE, window + 2 * STRIDE)
        if shape[0] < 2 or min(shape[1:]) < window or np.mod(shape[1:], 2 * STRIDE).any():
            raise UserError(
                "model.recipe.patch must have 2 sections or more, and rows and columns that are "
                f"multiples of {2 * STRIDE} and at least the window, {window}."
            )
        example = partial(
            clip_example,
            window=window,
            slots=slots,
            moving=bool(self.architecture.lookahead),
            thresholds=(self.settings.seed_threshold, self.settings.seed_merge),
        )
        return PatchRequest(shape, self.recipe.batch_size, example, cue=self.earlier.training_cue)

    def forward(self, sections: Tensor, reference: Tensor, truth: Tensor | None = None) -> Tensor:
        """Follow masks through a clip.

        Args:
            sections: (n, section, 2, y, x), the image and the interior from -1 to 1.
            reference: (n, slot, window, window), the masks in the middle of the first section.
            truth: if given, each section is shown these masks of the one before, not its own.

        Returns:
            Logits (n, slot, section, window, window).
        """
        width = self.windows.width
        corner = [(length - width) // 2 for length in sections.shape[-2:]]
        levels = crop(self.network.encode(sections.transpose(0, 1).flatten(0, 1)), [corner], width)
        clip = list(zip(*(level.split(len(sections)) for level in levels), strict=True))
        return self.network(clip, reference, truth)

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        """Return the loss on a batch of clips from `clip_example`."""
        truth, taught = batch["truth"], self.share_of_steps_done < self.recipe.teacher_share
        inputs = batch["sections"], batch["reference"], truth if taught else None
        if self.architecture.lookahead:
            logits = in_moving_windows(self.network, *inputs, batch["corners"].cpu().numpy())
        else:
            logits = self(*inputs)
        weights = batch["known"][:, None].float()
        weights[:, :, 0] *= self.recipe.reference_weight
        return self.loss_of(logits, truth, weights)

    def stepper(self, image: np.ndarray, borders: np.ndarray) -> Step:
        """Return the function that runs the network on one section of a (z, y, x) image."""
        return Runner(self.network, self.windows, self.settings.clip, image, borders).step

    def follower(self, image: np.ndarray, borders: np.ndarray) -> Follow:
        """Return the function that runs the network on clips of a (z, y, x) image."""
        return Runner(self.network, self.windows, self.settings.clip, image, borders).follow

    def tracks(self, block: Block) -> tuple[Tracks, dict[int, int]]:
        """Track the regions of the block's core.

        Returns:
            The tracks, and the user's id for each region that is one of their seeds.
        """
        options = (v for name, v in vars(self.settings).items() if name not in LINKING_OPTIONS)
        return self.recall(partial(self._track, block), block.image, block.core, *options)

    def _track(self, block: Block) -> tuple[Tracks, dict[int, int]]:
        settings, image = self.settings, block.image[block.core.slices]
        wants_contacts = settings.linkage == "quantile" and settings.mode == "vote"
        affinities = self.earlier.affinities(block) if wants_contacts else None
        borders = affinities.boundaries() if affinities else self.earlier.boundaries(block)
        profiles = Profiles.of(block, borders, settings, self.preprocessing.factors)
        if settings.mode == "vote":
            run = self.follower(image, borders)
            tracks = track_by_voting(profiles, run, self.windows, settings.clip, affinities)
        else:
            step, new_objects = self.stepper(image, borders), settings.new_objects
            tracks = track_by_following(profiles, step, self.windows, self.device, new_objects)
        return tracks, profiles.given

    def profile_votes(self, block: Block) -> ProfileVotes:
        """Track the profiles of the block's core, and give the votes between them."""
        return self.tracks(block)[0].profile_votes

    def segment_block(self, block: Block) -> Segmentation:
        return Segmentation(labels_of(*self.tracks(block), self.settings))

    def tune(self, blocks: Sequence[Block], judge: ScoreFn) -> None:
        def tune_rest(settings: TrackingSettings) -> tuple[float, TrackingSettings]:
            self.settings = settings
            return tune_linking(list(map(self.tracks, blocks)), judge, settings)

        self.settings = best = tune_cut(self.settings, tune_rest)
        threshold = best.threshold if best.mode == "vote" else best.follow_threshold
        log.info(
            "Tuned: seed_merge %g, threshold %g, orphans below %d voxels, outlines of the %s",
            *(best.seed_merge, threshold, best.orphan_voxels, best.outlines),
        )
