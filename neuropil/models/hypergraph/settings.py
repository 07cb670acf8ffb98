"""The options of tracing."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from neuropil.errors import UserError
from neuropil.models.recipe import Share

Variant = Literal["propagate", "hgraph3d", "bigraph3d", "graph_cut"]

_LEAST_JOIN = 0.7


@dataclass(frozen=True)
class TracingSettings:
    """The options of tracing, in pixels at the model's scale. docs/hypergraph.md explains each.

    The defaults here are for checkpoints that lack an option, and so keep their labels. Those in
    conf/model/hypergraph.yaml trace better.
    """

    variant: Variant = "propagate"
    zeta: Annotated[float, Field(gt=0, lt=1)] | Literal["auto"] = 0.7

    superpixels: Literal["slic", "watershed"] | None = None
    """By default the watershed of the cues, if there are any."""
    spacing: Annotated[int, Field(ge=2)] = 12
    neighbours: NonNegativeInt = 5

    seed_threshold: Share = 0.75
    seed_merge: Share = 0.85
    chain: PositiveInt = 2
    cue_weight: NonNegativeFloat = 100

    refine: NonNegativeInt = 0

    seeds: str | None = None
    seed_section: NonNegativeInt | None = None
    seeding: Literal["unlike", "profiles"] = "profiles"
    begin_below: Share = 0.2
    targets: PositiveInt | None = None

    weights: Literal["appearance", "affinity"] = "appearance"
    """What the hyperedges are made from. Without any cues it is always appearance."""
    sharpness: Annotated[float, Field(gt=0, le=64)] = 16
    levels: tuple[Share, ...] = ()
    skip: Share = 0
    candidates: Annotated[int, Field(ge=2)] | None = None
    faint: Share | None = None
    ridges: PositiveFloat | None = None
    join: Share | Literal["auto"] | None = None
    corrections: str | None = None

    def spread(self, joins: bool = False) -> float:
        """Return `zeta`. If objects are joined afterwards, `auto` lets labels spread further."""
        return self.zeta if self.zeta != "auto" else 0.97 if joins else 0.8

    def join_threshold(self, of_cues: float = 0) -> float:
        """Return the affinity above which objects join, given the one at which the cues merge.

        Overconfident cues have a high threshold of their own, and `auto` follows it upwards.
        """
        if self.join == "auto":
            return max(_LEAST_JOIN, of_cues)
        return 1 if self.join is None else self.join

    def __post_init__(self) -> None:
        if self.corrections and not self.seeds:
            raise UserError("corrections= adds to given seeds. Add seeds=.")
        if self.corrections and self.variant not in ("hgraph3d", "bigraph3d"):
            raise UserError("corrections= needs one solve for the stack. Add variant=hgraph3d.")
        if not (self.neighbours or self.cue_weight):
            raise UserError("No hyperedge is left. Raise neighbours or cue_weight above 0.")
