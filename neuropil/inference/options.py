"""The options of inference. Checking them needs no PyTorch."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, PositiveFloat

from neuropil.artifacts.partial_folder import is_landing
from neuropil.errors import UserError
from neuropil.inference.blockwise.engine import Engine, Lengths
from neuropil.options import Precision
from neuropil.volumes import Shape, VoxelSize
from neuropil.volumes.formats.ome_zarr import in_whole_chunks
from neuropil.volumes.location import Location
from neuropil.volumes.padding import PaddingValue
from neuropil.volumes.writing import check_output, zarr_version

Shard = bool | Lengths

_SHARD = (128, 1024, 1024)


def shard_shape(shard: Shard, outputs: Iterable[Location]) -> Shape | None:
    """Give the (z, y, x) voxels that the option `shard` asks for, if all outputs can have them."""
    if shard is False:
        return None
    for output in outputs:
        if output.suffix != ".zarr":
            raise UserError(
                f"Only Zarr has shards. End {output.path} in .zarr, or leave out shard."
            )
        zarr_version(output, sharded=True)
    return _SHARD if shard is True else in_whole_chunks(shard)


@dataclass(frozen=True)
class Inference:
    """The options of `neuropil infer`. conf/infer.yaml explains each."""

    checkpoint: str | None
    model: dict[str, Any] | None
    cues: str | None
    input: str
    output: str
    start: Shape | None
    size: Shape | None
    voxel_size: VoxelSize | None
    mean: float | None
    std: PositiveFloat | None
    engine: Engine
    mask: str | None
    device: str
    precision: Precision
    trust: bool
    overwrite: bool
    padding: PaddingValue = "auto"
    compile: bool | str = False
    check: bool = True
    graph: str | None = None
    lowest_threshold: Annotated[float, Field(ge=0, le=1)] = 0.1
    exclude: str | None = None
    shard: Shard = False

    @property
    def outputs_may_exist(self) -> bool:
        """Whether they may be replaced, or this run was stopped while it moved them into place."""
        partial = check_output(self.output, overwrite=True).beside("partial")
        return self.overwrite or is_landing(partial)
