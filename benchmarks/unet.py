"""Scores, speed and peak memory of a checkpoint on SNEMI3D's validation sections and on AC3.

python benchmarks/unet.py DATA_ROOT [CHECKPOINT] [option=value ...]
"""

import json
import sys
import tempfile
from pathlib import Path

from commands import neuropil

from neuropil.pipeline.scoring import summarise


def main(root: str, checkpoint: str = "snemi3d-unet", *options: str) -> None:
    volumes = {
        "SNEMI3D 80-99": (
            f"{root}/snemi3d/train-input.tif",
            f"{root}/snemi3d/train-labels.tif",
            80,
        ),
        "AC3": (f"{root}/ac3/ac3_test.h5:raw", f"{root}/ac3/ac3_test.h5:labels", 0),
    }
    for name, (image, truth, first) in volumes.items():
        with tempfile.TemporaryDirectory() as folder:
            output, start = Path(folder) / "labels.h5", [first, 0, 0]
            run = neuropil(
                "infer", *options, checkpoint=checkpoint, input=image, output=output, start=start
            )
            scores = neuropil("evaluate", prediction=output, truth=truth, start=start)
        print(f"{name}: {summarise(json.loads(scores.output))}; {run.cost}")


if __name__ == "__main__":
    main(*sys.argv[1:])
