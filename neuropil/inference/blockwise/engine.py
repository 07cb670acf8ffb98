"""The options of block-wise inference."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from neuropil.errors import UserError
from neuropil.volumes import Box
from neuropil.volumes.limits import check_memory, memory_limit
from neuropil.volumes.location import Location

if TYPE_CHECKING:
    from neuropil.models.segmenter import Segmenter

Lengths = tuple[PositiveInt, PositiveInt, PositiveInt]

IDLE_BYTES = 3e8
"""The memory of a worker that has no block yet."""

_GPU_BYTES = 32  # a voxel, for a model that may keep a whole image there. The fast FFN keeps 22
_SLAB = 32  # sections that a model which streams holds at a time
_IN_BLOCKS = "Leave out engine=memory and end each output in .zarr, to work block by block."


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

    def check_labels_fit(self, region: Box, outputs: Iterable[Location]) -> None:
        """Refuse a job that must run in memory, if the labels alone are too large for that.

        It needs no model, and does not hold for one that streams.
        """
        if self.name == "memory" or any(output.suffix != ".zarr" for output in outputs):
            job = f"Holding the labels of {region.shape} voxels"
            check_memory(job, 8 * math.prod(map(float, region.shape)), _IN_BLOCKS)

    def check_blocks_fit(self, block_bytes: float, blocks: int) -> None:
        """Refuse blocks that are too large for the workers of this computer."""
        if self.name in ("dask", "slurm"):
            return
        check_memory("Each block", block_bytes, "Give a smaller engine.block.")
        if self.workers and self.name != "memory":
            check_memory(
                f"engine.workers={self.workers}",
                needed=self.workers * IDLE_BYTES + min(self.workers, blocks) * block_bytes,
                remedy="Give fewer engine.workers, or a smaller engine.block.",
                of_one_process=False,
            )

    def cuts(
        self,
        model: "Segmenter",
        region: Box,
        masked: bool,
        gpu_bytes: int | None = None,
        *,
        outputs: Mapping[str, Location] | None = None,
        graph: bool = False,
    ) -> bool:
        """Tell whether to segment block by block. Refuses a job that can be done in neither way.

        Args:
            model: at the scale at which it will run.
            region: in the input's voxels.
            masked: whether a mask skips blocks.
            gpu_bytes: the free memory of the GPU that would do it, if there is one.
            outputs: the labels and the maps, by name.
            graph: whether the graph is stored.
        """
        from neuropil.models.protocols import GivesAffinities, streams, supports  # needs PyTorch

        outputs = outputs or {}
        maps = [name for name in outputs if name in model.maps]
        held = region
        if streaming := streams(model) and not maps and not graph:
            held = Box.of((min(region.shape[0], _SLAB), *region.shape[1:]))
        needed = bytes_to_segment(model, held, maps, graph)
        on_gpu = (
            math.prod(map(float, region.shape)) * _GPU_BYTES / model.preprocessing.factors.prod()
        )
        tiles = streaming or supports(model, GivesAffinities)
        fits = needed < max(1e9, 0.7 * memory_limit()) and (
            gpu_bytes is None or on_gpu <= gpu_bytes or tiles
        )
        asked = self.name != "auto" or masked or self.block or self.workers
        cuts = self.name != "memory" and bool(asked or not fits)
        other = next((each.path for each in outputs.values() if each.suffix != ".zarr"), None)
        if not cuts or (other and not asked):
            check_memory(f"Segmenting {region.shape} voxels in one piece", needed, _IN_BLOCKS)
        if cuts and other:
            raise UserError(
                f"This volume is segmented block by block, so end {other} in .zarr. If it "
                "fits in memory, engine=memory writes any format."
            )
        return cuts


def bytes_to_segment(
    model: "Segmenter", region: Box, maps: Collection[str] = (), graph: bool = False
) -> float:
    """Estimate the peak memory of segmenting a box of the input in one piece."""
    offsets = len(getattr(model, "offsets", ()))
    channels = sum(offsets if name == "affinities" else 1 for name in maps)
    at_full_resolution = 12 + 5 * channels + 4 * graph
    each = at_full_resolution + model.bytes_per_voxel / model.preprocessing.factors.prod()
    return math.prod(map(float, region.shape)) * float(each)
