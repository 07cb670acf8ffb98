"""The options of inference."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt

from neuropil.errors import UserError
from neuropil.models.recipe import Share

Outlines = Literal["watershed", "masks"]


@dataclass(frozen=True)
class TrackingSettings:
    """The options of inference with a CConvLSTM. docs/cconvlstm.md explains each."""

    seed_threshold: Share = 0.75
    seed_merge: Share = 0.7
    clip: Annotated[int, Field(ge=2)] = 4
    threshold: Share = 0.5
    orphan_voxels: NonNegativeInt = 200
    outlines: Outlines = "watershed"
    seeds: str | None = None
    seed_section: NonNegativeInt | None = None
    mode: Literal["vote", "follow"] = "vote"
    new_objects: bool = True
    follow_threshold: Share = 0.7
    follow_seed_merge: Share = 0.7
    linkage: Literal["mean", "quantile"] = "mean"

    def __post_init__(self) -> None:
        if not self.new_objects and self.mode != "follow":
            raise UserError("new_objects=false needs mode=follow.")
