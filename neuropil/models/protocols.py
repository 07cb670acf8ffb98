"""What only some models can do. A model need not inherit from these; it just has the members."""

import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

import numpy as np
from typing_extensions import TypeIs

from neuropil.decoding.affinities import Affinities
from neuropil.models.deprecated_hooks import OwnStreaming, is_deprecated_hook
from neuropil.volumes import Box, Shape, VoxelSize

if TYPE_CHECKING:
    from neuropil.decoding.decoders import Decoder
    from neuropil.decoding.subgraph import Decision, Subgraph
    from neuropil.decoding.votes import ProfileVotes
    from neuropil.models.dense import DenseSettings, ExportSpec
    from neuropil.models.segmenter import Block, ReadSlab, Segmentation

P = TypeVar("P")


def supports(model: object, protocol: type[P]) -> TypeIs[P]:
    """Tell whether a model has all the methods and properties of one of these protocols."""
    names = [name for name in vars(protocol) if not name.startswith("_")]
    members = (inspect.getattr_static(model, name, None) for name in names)
    return all(each is not None and not is_deprecated_hook(each) for each in members)


class GivesAffinities(Protocol):
    """It predicts affinities, which any decoder turns into labels."""

    offsets: tuple[Shape, ...]
    settings: "DenseSettings"

    def affinities(self, block: "Block") -> Affinities:
        """Predict the affinities in the core of the block."""

    def check_decoders(self, *decoders: "Decoder") -> None:
        """Refuse the decoders that need offsets which the model lacks."""


class JudgesMerges(Protocol):
    """It merges supervoxels by statistics that are sums, so a graph of all blocks can be judged."""

    @property
    def reach(self) -> Shape:
        """The most (z, y, x) voxels by which two linked supervoxels can lie apart."""

    @property
    def merge_threshold(self) -> float:
        """The probability above which two segments merge."""

    def oversegment(self, block: "Block") -> tuple[np.ndarray, Affinities]:
        """Give the (z, y, x) supervoxels of the core of the block, from 1, and its affinities."""

    def merge_evidence(self, block: "Block", ids: np.ndarray, affinities: Affinities) -> "Subgraph":
        """Sum up the statistics of the (z, y, x) ids in the core of the block.

        The edges are in order, each with the smaller id first. The third of their sums is the
        total affinity over all offsets.
        """

    def decide_merges(
        self, graph: "Subgraph", unfinished: np.ndarray, lowest: float | None
    ) -> "Decision":
        """Merge in a part of the graph, given the mask of the nodes that have links beyond it.

        With `lowest`, the merges that lower thresholds would add are listed too, down to that.
        """


class VotesOnProfiles(Protocol):
    """It follows 2D profiles across sections, and another model may use what it finds."""

    def profile_votes(self, block: "Block") -> "ProfileVotes":
        """Give the profiles in the core of the block, and the votes on which belong together."""


class Exports(Protocol):
    """Its networks can be written as ONNX."""

    def export_spec(self) -> "ExportSpec":
        """Give the networks as one function of tensors."""


class Streams(Protocol):
    """It can hand over one section at a time, so the labels need not fit in memory."""

    @property
    def streams(self) -> bool:
        """Whether it does so with the present settings."""

    def stream_sections(self, read: "ReadSlab", depth: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index and the labels (y, x) of each of `depth` sections, in any order."""


class ShowsFeatures(Protocol):
    """The report of its run shows hidden layers."""

    def feature_maps(self, block: "Block") -> dict[str, np.ndarray]:
        """Give named layers (map, y, x) in the first section of the core."""


class DescribesMaps(Protocol):
    """Its maps are stored with attributes."""

    def map_attributes(self, name: str) -> dict[str, Any]:
        """Give what a reader needs to know about one of the model's `maps`."""


class RefinesOutlines(Protocol):
    """It draws finer outlines than repeating its downscaled voxels would."""

    def restore_labels(self, result: "Segmentation", box: Box) -> np.ndarray:
        """Give the labels (z, y, x) of `box` at the image's resolution."""


class SetsContainment(Protocol):
    """Its segments often cover parts of several objects, so blocks must be joined with care."""

    @property
    def containment(self) -> float:
        """Segments of neighbouring blocks join if they share more than this of the smaller one."""


class Pretrained(Protocol):
    """It starts from weights that it fetches."""

    def initialise(self) -> None:
        """Load them. This is called before a run that neither resumes nor fine-tunes."""


class WarmStarts(Protocol):
    """It starts from weights of its earlier stage."""

    def start_from_earlier(self) -> None:
        """Copy them. This is called once, when that stage has been trained."""


class AdaptsToVoxels(Protocol):
    """Its weights suit voxels of one shape, so it must know when it is fine-tuned on others."""

    def adapt_from(self, trained: VoxelSize) -> None:
        """Allow for the voxel size, at the model's scale, on which the loaded weights learned."""


def streams(model: object) -> bool:
    """Tell whether a model hands over single sections with its present settings."""
    if getattr(model, "exclusion", None):  # objects are parted at its walls only in a whole block
        return False
    if supports(model, OwnStreaming):
        return (
            not is_deprecated_hook(inspect.getattr_static(model, "streams"))
            and cast(Any, model).streams
        )
    return supports(model, Streams) and model.streams
