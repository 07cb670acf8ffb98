"""What all models share that predict boundaries or affinities: decoding, and tuning it."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
from torch import Tensor

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.decoders import (
    SINGLE_LINKAGE,
    Decoder,
    Decoding,
    search_threshold,
    search_zlateski,
)
from neuropil.decoding.outlines import centres, weighted_outlines
from neuropil.decoding.watershed import Seeding
from neuropil.decoding.zlateski import Zlateski
from neuropil.errors import UserError
from neuropil.losses.malis import malis_loss
from neuropil.models.recipe import Recipe, Share
from neuropil.models.segmenter import Block, ScoreFn, Segmentation, Segmenter
from neuropil.volumes import Box, Shape

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class DenseRecipe(Recipe):
    """How a model of boundaries or affinities is trained. `malis` mixes in the MALIS loss."""

    malis: Literal["plain", "constrained"] | None = None
    malis_weight: Share = 0.5
    """MALIS's share of the loss."""

    def with_malis(self, loss: Tensor, logits: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
        """Mix `loss` with MALIS on the first three channels of (n, offset, z, y, x) logits.

        `batch` holds the (n, z, y, x) `labels` and `mask`. Without `malis`, the loss is unchanged.
        """
        if self.malis is None:
            return loss
        affinities, constrained = logits[:, :3].float().sigmoid(), self.malis == "constrained"
        malis = malis_loss(affinities, batch["labels"], batch["mask"], constrained)
        return loss.lerp(malis, self.malis_weight)


@dataclass(frozen=True)
class DenseSettings:
    """The options of decoding affinities into labels. docs/decoders.md explains each."""

    decoder: Decoder = "quantile"
    threshold: Share | None = None
    """The affinity above which pieces merge. By default, the decoder's tuned one."""
    thresholds: dict[Decoder, float] = field(default_factory=dict)
    """The decoders to tune at the end of training, each with its current threshold."""
    seed_threshold: Share = 0.75
    quantile: Share = 0.75
    tta: bool = False
    tile: Shape | None = None
    sections: bool = False
    section_thresholds: dict[Decoder, float] = field(default_factory=dict)
    fill: bool = True
    zlateski: Zlateski = field(default_factory=Zlateski)
    zlateski_sizes: dict[Literal["volume", "sections"], float] = field(default_factory=dict)
    """The tuned values of `zlateski.size`."""
    _: KW_ONLY  # the fields of subclasses keep their places
    winograd: bool = False
    """Whether a U-Net takes the Winograd kernel where it computes in float32 on a CPU."""
    seeding: Seeding = "distance"
    faint: Share | None = None
    outlines: Literal["nearest", "weighted"] = "nearest"
    all_axes: bool = False
    """Whether a U-Net's `tta` takes each axis as z in turn, where the voxels are cubes."""
    half_views: bool = False
    """Whether a U-Net's `tta` takes only every second view."""

    @property
    def tuned_threshold(self) -> float:
        """The threshold in use: the given one, or else the decoder's tuned or default one."""
        tuned = self.thresholds | (self.section_thresholds if self.sections else {})
        default = tuned.get(self.decoder, 0.95 if self.decoder in SINGLE_LINKAGE else 0.5)
        return default if self.threshold is None else self.threshold

    def decoding(self, affinities: Affinities) -> Decoding:
        """Return a `Decoding` of these affinities, with these settings' watershed and quantile."""
        watershed = self.faint, self.seeding
        return Decoding(affinities, self.seed_threshold, self.quantile, self.fill, *watershed)

    def decode(self, affinities: Affinities) -> np.ndarray:
        """Decode affinities into uint64 (z, y, x) ids, with tuned values for options left None."""
        decoding, zlateski = self.decoding(affinities), self.zlateski
        if zlateski.size is None:
            size = self.zlateski_sizes.get("sections" if self.sections else "volume")
            zlateski = replace(zlateski, size=size)
        labels = decoding.section_labels if self.sections else decoding.labels
        return labels(self.decoder, self.tuned_threshold, zlateski)


@dataclass(frozen=True)
class ExportSpec:
    """A model's networks as one function of tensors (batch, channel, z, y, x), for export."""

    function: Callable[[Tensor], Tensor]
    output: Literal["affinities", "boundaries"]
    multiple: Shape = (1, 1, 1)
    """Each side of the input must be a multiple of this."""
    margin: Shape = (0, 0, 0)
    """The output is smaller than the input by this many voxels on each side."""


class DenseModel(Segmenter):
    """The base of models that predict affinities or boundaries. A subclass writes `predict`."""

    maps = ("affinities", "boundaries")
    seed_thresholds: tuple[float, ...] = (0.6, 0.75, 0.85)
    offsets: tuple[Shape, ...] = NEAREST
    """Channel c of the affinities links voxel v to v + offsets[c]."""
    settings: DenseSettings

    @abstractmethod
    def predict(self, block: Block) -> Affinities:
        """Predict the affinities (offset, z, y, x) in the core of the block, for the `offsets`."""

    @property
    def bytes_per_voxel(self) -> float:
        """The memory that segmenting takes at its peak, for each voxel of the model."""
        return 40 + len(self.offsets) * (24 if self.settings.decoder == "mutex" else 5)

    def affinities(self, block: Block) -> Affinities:
        """Return what `predict` gives, with no edge into padding. It is cached while tuning."""
        predicted = self.recall(lambda: self.predict(block), block.image, block.core)
        return predicted.without(block.core_padding)

    def boundaries(self, block: Block) -> np.ndarray:
        """Return each core voxel's probability of lying on a membrane, as (z, y, x)."""
        return self.affinities(block).boundaries()

    def export_spec(self) -> ExportSpec:
        """Give the networks as one function of tensors. A model that has none refuses."""
        raise UserError(f"A {type(self).__name__} has no network to export.")

    def training_cue(self, image: np.ndarray) -> np.ndarray:
        """Compute a later stage's cue for a normalised (z, y, x) stack: the interior, -1 to 1."""
        log.info("Computing the earlier stage's boundary map of a training stack")
        with self.predicting():
            return 1 - 2 * self.boundaries(Block(image, Box.of(image.shape)))

    def check_decoders(self, *decoders: Decoder) -> None:
        """Refuse the decoders that need offsets which the model lacks."""
        if "mutex" in decoders and len(self.offsets) == 3:
            raise UserError("decoder=mutex needs far affinities, which this model lacks.")

    def segment_block(self, block: Block) -> Segmentation:
        self.check_decoders(self.settings.decoder)
        affinities = self.affinities(block)
        labels = self.settings.decode(affinities)
        maps = {"affinities": affinities.values, "boundaries": affinities.boundaries()}
        return Segmentation(labels, maps)

    def restore_labels(self, result: Segmentation, box: Box) -> np.ndarray:
        """Give the labels (z, y, x) of `box` at the image's resolution, as `outlines` says."""
        scale = self.preprocessing
        if self.settings.outlines == "nearest":
            return scale.restore(result.labels, box)
        places = centres(box, scale.factors, scale.model_box(box).start)
        walled = self.exclusion is not None
        return weighted_outlines(result.labels, result.maps["boundaries"], *places, walled=walled)

    def tune(self, blocks: Sequence[Block], judge: ScoreFn) -> None:
        """Tune the seed threshold for the default decoder, then each decoder's own threshold."""
        settings, affinities = self.settings, list(map(self.affinities, blocks))
        sizes = dict(settings.zlateski_sizes)

        def search(decodings: list[Decoding], decoder: Decoder) -> tuple[float, float]:
            def error(threshold: float, zlateski: Zlateski = settings.zlateski) -> float:
                return judge([each.labels(decoder, threshold, zlateski) for each in decodings])

            if decoder != "zlateski":
                return search_threshold(error, decoder)
            threshold, zlateski = search_zlateski(error, settings.zlateski)
            sizes["volume"] = zlateski.size or 0
            return threshold, error(threshold, zlateski)

        def trial(level: float) -> tuple[tuple[float, float], list[Decoding]]:
            decodings = list(map(replace(settings, seed_threshold=level).decoding, affinities))
            return search(decodings, settings.decoder), decodings

        others = () if settings.decoder in SINGLE_LINKAGE else self.seed_thresholds
        if others and settings.seeding == "threshold":
            others = (0.9, 0.95, 0.97)  # nothing else parts two objects that leak into each other
        levels = dict.fromkeys([settings.seed_threshold, *others])
        (threshold, _), decodings = min(map(trial, levels), key=lambda tried: tried[0][1])
        rest = [decoder for decoder in settings.thresholds if decoder != settings.decoder]
        thresholds = {settings.decoder: threshold} | {d: search(decodings, d)[0] for d in rest}
        level = decodings[0].seed_threshold
        self.settings = replace(
            settings, seed_threshold=level, thresholds=thresholds, zlateski_sizes=sizes
        )
        log.info("Tuned: seed threshold %g, decoder thresholds %s", level, thresholds)

    def map_attributes(self, name: str) -> dict[str, Any]:
        """Give the attributes to store with a map: for affinities, offsets in the file's voxels."""
        lengths = np.abs(self.preprocessing.factors * self.offsets).round().clip(1).astype(int)
        offsets = (lengths * np.sign(self.offsets)).tolist()
        return {"offsets": offsets} if name == "affinities" else {}
