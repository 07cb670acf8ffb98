"""What each part of a learned-merging checkpoint is worth, on SNEMI3D's validation sections.

python benchmarks/merging.py DATA_ROOT [CHECKPOINT]
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from neuropil.artifacts.checkpoints import load_model
from neuropil.datamodules.public import SNEMI3D
from neuropil.evaluation.scoring import score_stacks, summarise, tune


def main(root: str, checkpoint: str = "snemi3d-best") -> None:
    (stack,), model = SNEMI3D(root=root).splits.validation, load_model(checkpoint)
    network: Any = model.earlier

    def show(name: str, labels: np.ndarray) -> None:
        print(f"{name}: {summarise(score_stacks([stack], [labels], False))}", flush=True)

    network.settings = replace(network.settings, decoder="quantile", thresholds={})
    given = network.settings
    with network.remembering({}):
        tune(network, [stack], "cremi_score")
        show("the network, and the quantile decoder", network.segment(stack.image).labels)
    network.settings = given
    with model.remembering({}), model.predicting():
        for name, tta in [("learned merging", False), ("and 16 views", True)]:
            model.settings = replace(model.settings, tta=tta)
            result = model.segment_block(model.read_block(stack.image, stack.image.box))
            show(name, model.preprocessing.restore(result.labels, stack.image.box))
        show("and finer outlines", model.restore_labels(result, stack.image.box))


if __name__ == "__main__":
    main(*sys.argv[1:])
