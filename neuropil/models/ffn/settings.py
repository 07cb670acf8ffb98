"""The options of inference."""

import math
from dataclasses import dataclass
from typing import Literal

from pydantic import NonNegativeInt, PositiveInt

from neuropil.errors import UserError
from neuropil.volumes import Shape


def logit(probability: float) -> float:
    """Return the log-odds of a probability strictly between 0 and 1."""
    return math.log(probability / (1 - probability))


@dataclass(frozen=True)
class FloodSettings:
    """The options of flood-filling inference. docs/ffn.md explains each.

    Thresholds are probabilities, and lengths are voxels at the model's scale. The defaults are
    those of google/ffn for FIB-25.
    """

    seed_value: float = 0.95
    move_threshold: float = 0.9
    seed_threshold: float | None = None
    segment_threshold: float = 0.6
    split_bias: bool = True
    split_bias_share: float = 0.0
    min_voxels: NonNegativeInt = 1000
    seed_clearance: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt] = (1, 1, 1)
    seeds: str | list[Shape] | None = None
    pad: bool = False
    consensus: bool = False
    agglomerate: bool = False
    agglomeration_radius: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    fill: bool | Literal["auto"] = False
    """`auto` fills unless `seeds` are given."""
    batch: PositiveInt | None = None
    skip_settled: float = 0.0

    @property
    def fills(self) -> bool:
        """Whether unlabelled voxels get the id of the nearest segment, with `auto` resolved."""
        return self.seeds is None if self.fill == "auto" else self.fill

    def __post_init__(self) -> None:
        for name in ("seed_value", "move_threshold", "seed_threshold", "segment_threshold"):
            if (value := getattr(self, name)) is None:
                continue
            if not 0 < value < 1:
                raise UserError(f"{name} must lie between 0 and 1, not {value}.")
            if value > self.seed_value and name != "segment_threshold":
                raise UserError(
                    f"No flood could start: {name}={value} is above seed_value={self.seed_value}. "
                    "Lower the one or raise the other."
                )


@dataclass(frozen=True)
class FFNSettings(FloodSettings):
    """The options of flood filling, and the choice of CPU kernels for the paper's network."""

    int8: bool = False
    winograd: bool = True


@dataclass(frozen=True)
class FastSettings(FloodSettings):
    """The options of the fast FFN, whose encoder also predicts cell interiors."""

    section_seeds: bool = False
    """Whether seeds are sought in each section alone, as thin neurites in thick sections need."""
    fill_by: Literal["distance", "watershed"] = "distance"
    """`fill` gives a voxel the nearest segment, or the one that reaches it within the interiors."""
