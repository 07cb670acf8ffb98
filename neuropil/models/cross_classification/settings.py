"""The options of inference."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from neuropil.errors import UserError
from neuropil.models.recipe import Share

Linkage = Literal["mean", "single", "quantile"]


@dataclass(frozen=True)
class CrossSettings:
    """The options of 3C. Lengths are pixels at the model's scale. docs/3c.md explains each."""

    mode: Literal["agglomerate", "stream", "track"] | None = None
    """By default `track` if `seeds` are given, and else `agglomerate`."""

    seed_threshold: Share = 0.75
    seed_merge: Share = 0.7

    distance: Annotated[int, Field(ge=1, le=4)] = 1
    decoding: Literal["likelihood", "argmax"] = "likelihood"
    reach: PositiveInt | None = 16
    tile: Annotated[int, Field(ge=16)] = 512

    linkage: Linkage = "mean"
    threshold: Share | None = None
    """By default, the linkage's tuned one."""
    thresholds: dict[Linkage, float] = field(default_factory=lambda: {"mean": 0.4, "single": 0.1})
    orphan_voxels: NonNegativeInt = 200

    slab: PositiveInt = 32
    core_threshold: Share = 0.97

    seeds: str | None = None
    seed_section: NonNegativeInt | None = None

    agreement: Share = 0.0

    def __post_init__(self) -> None:
        if self.mode == "track" and not self.seeds:
            raise UserError("mode=track needs the objects to follow. Give their labels as seeds=.")
        if self.seeds and self.mode not in (None, "track"):
            raise UserError(f"mode={self.mode} finds its own seeds. Leave out mode, or seeds.")
