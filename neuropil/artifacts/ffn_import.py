"""Converting a checkpoint of google/ffn."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from neuropil.artifacts.checkpoints import save_model
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError, suggest
from neuropil.models.ffn.google.request import read_request
from neuropil.models.ffn.google.weights import read_network
from neuropil.models.ffn.module import FFN, FFNArchitecture, FFNRecipe
from neuropil.models.ffn.settings import FFNSettings
from neuropil.options import parse, split
from neuropil.volumes.atomic import new_file
from neuropil.volumes.outputs import check_apart, replacing

log = logging.getLogger(__name__)

_FIB25 = {"voxel_size": [10, 10, 10], "mean": 128, "std": 33, "fov": [33] * 3, "deltas": [8] * 3}
_PREPROCESSING, _ARCHITECTURE = ("voxel_size", "mean", "std"), ("fov", "deltas", "pad_value")


@dataclass(frozen=True)
class Import:
    """The options of `neuropil import-ffn`. conf/import_ffn.yaml explains each."""

    checkpoint: str
    output: str
    pbtxt: str | None
    overwrite: bool


def import_ffn(config: Mapping[str, Any]) -> None:
    """Convert a checkpoint of google/ffn into one of ours.

    The options in `config` that `Import` lacks describe the model. They win over the .pbtxt file.
    """
    job, rest = split(Import, config)
    output = new_file(job.output, job.overwrite, ".ckpt")
    known = [
        *vars(job),
        *_PREPROCESSING,
        *_ARCHITECTURE,
        *(field.name for field in fields(FFNSettings)),
    ]
    for name in config.keys() - known:
        raise UserError(f"There is no option {name}. {suggest(name, known)}")
    given = {name: value for name, value in rest.items() if value is not None}
    options = _FIB25 | (read_request(Path(job.pbtxt)) if job.pbtxt else {}) | given

    def take(names: tuple[str, ...]) -> dict[str, Any]:
        return {name: options.pop(name) for name in names if name in options}

    network = read_network(job.checkpoint)
    size = {"depth": len(network.rest) + 1, "width": network.head.in_channels}
    preprocessing = parse(Preprocessing, take(_PREPROCESSING))
    architecture = parse(FFNArchitecture, take(_ARCHITECTURE) | size)
    model = FFN(preprocessing, architecture, FFNRecipe(), parse(FFNSettings, options))
    model.network = network
    check_apart({"output": output}, {"checkpoint": job.checkpoint, "pbtxt": job.pbtxt})
    with replacing(output, job.overwrite) as draft:
        save_model(model, draft, {"imported_from": Path(job.checkpoint).name})
    log.info("Wrote %s: depth %d, field of view %s", output, architecture.depth, model.view.size)
