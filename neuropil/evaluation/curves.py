"""Comparing the line searches of several runs."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neuropil.artifacts.run_folder import RunFolder, runs_in
from neuropil.errors import UserError
from neuropil.evaluation.report.figures import figure_path
from neuropil.evaluation.report.precision_recall import precision_recall
from neuropil.volumes.atomic import atomic


@dataclass(frozen=True)
class Curves:
    """The options of `neuropil curves`. conf/curves.yaml explains each."""

    runs: str | list[str]
    output: str
    names: list[str | int | float] | None
    overwrite: bool


def plot_curves(job: Curves) -> str:
    """Plot the runs' 2D Rand precision against recall, and return a line of scores for each."""
    output = figure_path(job.output, job.overwrite)
    given = [job.runs] if isinstance(job.runs, str) else job.runs
    runs = [run for name in given for run in runs_in(Path(name).expanduser())]
    names = list(map(str, job.names or [run.resolve().name for run in runs]))
    if not job.names and len(set(names)) < len(names):
        names = list(map(str, runs))
    if not runs or not len(runs) == len(names) == len(set(names)):
        raise UserError(f"Give one run or more, and a different name for each of the {len(runs)}.")
    searches = dict(zip(names, map(_line_search, runs), strict=True))
    with atomic(output) as draft:
        precision_recall(searches).savefig(draft, dpi=150)
    return "\n".join(
        f"{name}: pixel error {search['pixel_error']:.4f}; Rand F "
        + ", ".join(f"{each['rand_f']:.4f} ({by})" for by, each in search["decoders"].items())
        for name, search in searches.items()
    )


def _line_search(run: Path) -> dict[str, Any]:
    path = RunFolder(run).scores if run.is_dir() else run
    try:
        return json.loads(path.read_bytes())["sections"]
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Has the run finished?") from error
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(
            f"{path} holds no line search. Only models that give boundaries or affinities have one."
        ) from error
