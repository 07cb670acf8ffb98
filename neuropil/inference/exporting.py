"""A dense network as an ONNX file. docs/formats.md has its layout."""

import json
import logging
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from neuropil.artifacts.checkpoints import dense_stage, load_model
from neuropil.errors import UserError, install_command
from neuropil.models.dense import DenseModel, ExportSpec
from neuropil.models.protocols import Exports, supports
from neuropil.options import plain
from neuropil.volumes.atomic import new_file
from neuropil.volumes.outputs import replacing, reserving

log = logging.getLogger(__name__)

EXPORT_FORMAT = 1


@dataclass(frozen=True)
class Export:
    """The options of `neuropil export`. conf/export.yaml explains each."""

    checkpoint: str
    output: str
    trust: bool
    overwrite: bool


class _Graph(nn.Module):
    def __init__(self, model: DenseModel, portable: ExportSpec) -> None:
        super().__init__()
        self.model, self.portable = model, portable  # the first owns the weights

    def forward(self, image: Tensor) -> Tensor:
        return self.portable.function(image)


def export(job: Export) -> None:
    """Write a checkpoint's dense network as ONNX, with its preprocessing as metadata."""
    path = new_file(job.output, job.overwrite, ".onnx")
    with reserving({"output": path}, {"checkpoint": job.checkpoint}):
        _export(job, path)


def _export(job: Export, path: Path) -> None:
    if not find_spec("onnxscript"):
        raise UserError(f"Exporting needs ONNX. Run: {install_command('onnx')}")
    model = dense_stage(whole := load_model(job.checkpoint, job.trust), job.checkpoint)
    if model is not whole:
        log.warning("Only the earlier stage of %s is dense, and is exported.", job.checkpoint)
    if not supports(model, Exports):
        raise UserError(f"A {type(model).__name__} has no network to export.")
    portable = model.to(memory_format=torch.contiguous_format).export_spec()
    shape = np.multiply(portable.multiple, (3, 4, 5)) + np.multiply(portable.margin, 2)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            _Graph(model, portable).eval(),
            (torch.zeros(2, 1, *shape),),
            input_names=["image"],
            output_names=[portable.output],
            dynamic_shapes=[dict.fromkeys((0, 2, 3, 4), torch.export.Dim.DYNAMIC)],
            dynamo=True,
            verbose=False,
        )
    assert program
    facts = {
        "neuropil_format": EXPORT_FORMAT,
        **plain(model.preprocessing),
        "multiple": portable.multiple,
        "margin": portable.margin,
        **({"offsets": model.offsets} if portable.output == "affinities" else {}),
    }
    program.model.metadata_props.update({name: json.dumps(fact) for name, fact in facts.items()})
    for node in program.model.graph:
        node.metadata_props.clear()  # stack traces, with the paths of this machine
    with replacing(path, job.overwrite) as draft:
        program.save(draft, external_data=False)
    log.info("Wrote %s", path)
