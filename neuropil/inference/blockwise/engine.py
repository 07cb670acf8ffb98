"""The options of block-wise inference."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from neuropil.errors import UserError
from neuropil.volumes import Box

if TYPE_CHECKING:
    from neuropil.models.segmenter import Segmenter

Lengths = tuple[PositiveInt, PositiveInt, PositiveInt]


@dataclass(frozen=True)
class Engine:
    """Where and in which blocks inference runs. conf/engine/auto.yaml explains each option."""

    name: Literal["auto", "memory", "local", "dask", "slurm"]
    block: Lengths | None
    overlap: Lengths | None
    workers: PositiveInt | None
    threads: PositiveInt
    retries: NonNegativeInt
    patience: PositiveFloat
    address: str | None = None
    slurm: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if (self.name == "dask") != bool(self.address):
            raise UserError("engine=dask and engine.address=tcp://HOST:PORT go together.")

    def cuts(self, model: "Segmenter", region: Box, masked: bool) -> bool:
        """Tell whether to segment the region block by block, rather than in memory."""
        if self.name != "auto":
            return self.name != "memory"
        if masked or self.block or self.workers:
            return True
        from neuropil.models.protocols import streams  # checking the options needs no PyTorch

        voxels = np.prod(region.shape, dtype=float)
        needed = voxels * (16 + 160 / model.preprocessing.downscale**2)  # bytes, as the U-Net takes
        if streams(model) or needed < 1e9:
            return False
        from distributed.system import MEMORY_LIMIT  # it knows of a job's or container's limit

        return needed > 0.7 * MEMORY_LIMIT
