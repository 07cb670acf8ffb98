"""The comparison of Lee et al. 2015 on SNEMI3D's validation sections.

python benchmarks/boundary_comparison.py lines DATA_ROOT FOLDER "TITLE: CHECKPOINT" ...
python benchmarks/boundary_comparison.py stored DATA_ROOT CHECKPOINT

`lines` gives each net's best pixel error and 2D Rand F, and draws FOLDER/curves.png. Searches are
kept in FOLDER, so a killed run carries on. `stored` scores a model with its stored settings, in 3D
and with that output cut into the connected profiles of each section.
"""

import json
import sys
from pathlib import Path
from typing import Any

import bioimage_cpp as bic

from neuropil import api
from neuropil.datamodules.public import SNEMI3D
from neuropil.evaluation.line_search import tune_sections
from neuropil.evaluation.report.precision_recall import precision_recall
from neuropil.evaluation.scoring import score_stacks, summarise
from neuropil.metrics.sections import SectionTruth


def lines(root: str, folder: str, *rows: str) -> None:
    """Print a table of line searches, and plot their precision against recall."""
    stacks, searches = SNEMI3D(root=root).splits.validation, {}
    (kept := Path(folder)).mkdir(parents=True, exist_ok=True)
    print("| net | pixel error | Rand F: components | Zlateski | quantile |\n|---|---|---|---|---|")
    for title, _, checkpoint in (row.partition(": ") for row in rows):
        if not (record := kept / f"{title}.json").exists():
            model: Any = api.load(checkpoint)
            record.write_text(json.dumps(tune_sections(model, stacks)))
        searches[title] = found = json.loads(record.read_text())
        scores = " | ".join(f"{each['rand_f']:.3f}" for each in found["decoders"].values())
        print(f"| {title} | {found['pixel_error']:.1%} | {scores} |", flush=True)
    precision_recall(searches).savefig(kept / "curves.png", dpi=90)


def stored(root: str, checkpoint: str) -> None:
    """Print the scores of a model's own 3D output, with no search."""
    (stack,) = SNEMI3D(root=root).splits.validation
    labels = api.load(checkpoint).segment(stack.image).labels
    profiles: Any = [bic.segmentation.label(section) for section in labels]
    flat = SectionTruth([stack.labels.read_ids()], [None]).rand([profiles])
    print(f"{summarise(score_stacks([stack], [labels]))}; 2D Rand F {flat['rand_f']:.4f}")


if __name__ == "__main__":
    parts: dict = {"lines": lines, "stored": stored}
    parts[sys.argv[1]](*sys.argv[2:])
