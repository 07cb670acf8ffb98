"""The FFN paper's Table 1 on FIB-25's test sections: edge accuracy on skeletons of the truth.

python benchmarks/ffn_table.py DATA_ROOT FOLDER "TITLE: CHECKPOINT [option=value ...]" ...

Each row is a title, a checkpoint and options of infer.py. A model sees the test sections alone.
An FFN is scored before and after its fill. Google's own output, which saw the whole volume, comes
first. Rows are kept in FOLDER, so a killed run carries on.
"""

import json
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from neuropil import api
from neuropil.artifacts.building import apply_settings
from neuropil.datamodules.public import FIBSEM
from neuropil.datamodules.stacks import Stack
from neuropil.decoding.filling import nearest_segments
from neuropil.evaluation.scoring import score_stacks

HEADER = "method | edge accuracy | merged | split | omitted | Rand error | VI | seconds"
ROW = (
    "{edge_accuracy:.1%} | {edges_merged:.1%} | {edges_split:.1%} | {edges_omitted:.1%} | "
    "{adapted_rand_error:.3f} | {voi:.2f} | {seconds}"
)


def segmentations(stack: Stack, checkpoint: str, *options: str) -> dict[str, np.ndarray]:
    """Give a model's labels. Those of an FFN come twice, and its flood runs once."""
    model: Any = api.load(checkpoint)
    given = {name: yaml.safe_load(value) for name, value in (o.split("=") for o in options)}
    apply_settings(model, given, [])
    if not hasattr(model, "fill"):
        return {"": model.segment(stack.image).labels}
    fill, found = model.fill, {}

    def keeping(context: Any, labels: np.ndarray) -> np.ndarray:
        found[""] = model.preprocessing.restore(labels.astype(np.uint64), stack.image.box)
        return fill(context, labels)

    model.fill, model.settings = keeping, replace(model.settings, fill=True)
    filled = model.segment(stack.image).labels
    return found | {", filled": filled}


def googles(root: str, stack: Stack) -> dict[str, np.ndarray]:
    """Give the test sections of the segmentation that Google published."""
    labels = np.load(f"{root}/ffn/fib25/sample-training2.npz")["segmentation"].astype(np.uint64)
    filled = nearest_segments(labels, stack.voxel_size)[0]
    return {"": labels[stack.origin[0] :], ", filled": filled[stack.origin[0] :]}


def main(root: str, folder: str, *rows: str) -> None:
    stack = FIBSEM(root=root).splits.test[0].with_skeletons()
    (kept := Path(folder)).mkdir(parents=True, exist_ok=True)
    print(f"| {HEADER} |\n{'|---' * 8}|")
    for title, _, command in (row.partition(":") for row in ["Google's own output", *rows]):
        if not (record := kept / f"{title}.json").exists():
            began = time.process_time()
            found = segmentations(stack, *command.split()) if command else googles(root, stack)
            cost = {"seconds": round(time.process_time() - began) if command else ""}
            scores = {k: score_stacks([stack], [v], False) | cost for k, v in found.items()}
            record.write_text(json.dumps(scores))
            np.savez_compressed(record.with_suffix(".npz"), labels=[*found.values()][-1])
        for suffix, each in json.loads(record.read_text()).items():
            print(f"| {title}{suffix} | {ROW.format_map(each)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
