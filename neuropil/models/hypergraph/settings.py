"""The options of tracing."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from neuropil.models.recipe import Share

Variant = Literal["propagate", "hgraph3d", "bigraph3d", "graph_cut"]


@dataclass(frozen=True)
class TracingSettings:
    """The options of tracing, in pixels at the model's scale. docs/hypergraph.md explains each."""

    variant: Variant = "propagate"
    zeta: Annotated[float, Field(gt=0, lt=1)] = 0.7

    superpixels: Literal["slic", "watershed"] | None = None
    """By default the watershed of the cues, if there are any."""
    spacing: Annotated[int, Field(ge=2)] = 12
    neighbours: PositiveInt = 5

    seed_threshold: Share = 0.75
    seed_merge: Share = 0.85
    chain: PositiveInt = 2
    cue_weight: PositiveFloat = 100

    refine: NonNegativeInt = 0

    seeds: str | None = None
    seed_section: NonNegativeInt | None = None
    seeding: Literal["unlike", "profiles"] = "profiles"
    begin_below: Share = 0.2
    targets: PositiveInt | None = None
