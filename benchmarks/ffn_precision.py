"""Google's FIB-25 weights in each number format, and the fast FFN, on one box of test sections.

python benchmarks/ffn_precision.py DATA_ROOT IMPORTED_CHECKPOINT [EDGE] [WAY ...]

The box is the first 80 x EDGE x EDGE voxels of those sections. Every result is filled.
"""

import sys
import time
from typing import Any

from neuropil import api
from neuropil.datamodules.public import FIBSEM
from neuropil.evaluation.scoring import score_stacks, summarise
from neuropil.volumes import Box


def main(root: str, checkpoint: str, edge: str = "250", *ways: str) -> None:
    stack = FIBSEM(root=root).splits.test[0].crop(Box.of((80, int(edge), int(edge))))
    first = None
    for way in ways or ("float32", "fibsem-ffn", "bfloat16", "int8"):
        model: Any = api.load(way if way == "fibsem-ffn" else checkpoint)
        model.precision = "bf16" if way == "bfloat16" else 32
        options: dict[str, Any] = {"int8": True} if way == "int8" else {}
        began = time.perf_counter()
        labels = api.segment(model, stack.image, fill=True, **options)
        seconds = time.perf_counter() - began
        first = first or seconds
        scores = summarise(score_stacks([stack], [labels], pixel_error=False))
        print(f"{way}: {scores}; {seconds:.1f} s, {first / seconds:.1f} times as fast", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
