"""Comparing the line searches of several runs."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field

from neuropil.artifacts.run_folder import RunFolder, runs_in
from neuropil.errors import UserError
from neuropil.evaluation.report.figures import figure_path, save_figure
from neuropil.evaluation.report.precision_recall import precision_recall
from neuropil.evaluation.score_files import printable, read_scores
from neuropil.volumes.outputs import reserving


class _Point(BaseModel):
    rand_f: float
    precision: float
    recall: float


class _Best(_Point):
    curve: list[_Point]


class _LineSearch(BaseModel):
    """What is used of a line search. It may come from a stranger."""

    pixel_error: float
    decoders: Annotated[
        dict[Annotated[str, Field(pattern=r"^\w{1,40}$")], _Best], Field(min_length=1, max_length=8)
    ]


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
    searches = dict(zip(map(printable, names), map(_line_search, runs), strict=True))
    with reserving(outputs={"output": output}, inputs={"runs": runs}):
        save_figure(partial(precision_recall, searches), output, job.overwrite)
    return "\n".join(
        f"{name}: pixel error {search['pixel_error']:.4f}; Rand F "
        + ", ".join(f"{each['rand_f']:.4f} ({by})" for by, each in search["decoders"].items())
        for name, search in searches.items()
    )


def _line_search(run: Path) -> dict[str, Any]:
    path = RunFolder(run).scores if run.is_dir() else run
    try:
        return _LineSearch.model_validate(read_scores(path)["sections"]).model_dump()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Has the run finished?") from error
    except (ValueError, KeyError, AttributeError, RecursionError) as error:
        raise UserError(
            f"{path} holds no line search. Only models that give boundaries or affinities have one."
        ) from error
