"""Several runs side by side."""

import logging
import math
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from neuropil.artifacts.run_folder import RunFolder, leaves, read_metrics, runs_in
from neuropil.errors import UserError
from neuropil.evaluation.report.error_against_time import Trace, error_against_time
from neuropil.evaluation.report.figures import figure_path, save_figure
from neuropil.evaluation.score_files import printable, read_scores
from neuropil.volumes.outputs import reserving
from neuropil.volumes.volume import reading

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparing:
    """The options of `neuropil compare`. conf/compare.yaml explains each."""

    runs: list[str]
    output: str
    criterion: Literal["adapted_rand_error", "voi", "cremi_score", "pixel_error"]
    overwrite: bool


@dataclass(frozen=True)
class _Run:
    options: dict[str, Any]
    scores: dict[str, float]
    trace: Trace


def compare(job: Comparing) -> str:
    """Plot the runs' errors against time, and return a Markdown table of options and scores."""
    output, runs = figure_path(job.output, job.overwrite), {}
    for path in (run for name in job.runs for run in runs_in(Path(name).expanduser())):
        if not (folder := RunFolder(path)).config.exists():
            raise UserError(f"{path} is no run and holds none. Give the run_dir of a training.")
        if folder.scores.exists():
            runs[str(path)] = _read(folder, job.criterion)
        else:
            log.warning("%s has not finished, and is left out.", path)
    if not runs:
        raise UserError("Name one finished run or more, as in: neuropil compare runs/a runs/b")
    runs = dict(
        sorted(runs.items(), key=lambda item: np.nan_to_num(item[1].trace.error, nan=np.inf))
    )
    with reserving(outputs={"output": output}):
        traces = {printable(name): run.trace for name, run in runs.items()}
        save_figure(partial(error_against_time, traces, job.criterion), output, job.overwrite)
    log.info("Wrote %s", output)

    varied, scores = _varied([run.options for run in runs.values()]), ["adapted_rand_error", "voi"]
    scores += [job.criterion] if job.criterion not in scores else []
    rows = [["run", *varied, *scores, "training, s", "segmenting, s"]]
    for name, run in runs.items():
        options = [str(run.options.get(key, "")).replace("neuropil.", "") for key in varied]
        times = [f"{run.trace.training:.0f}", f"{run.trace.segmenting:.1f}"]
        rows.append([name, *options, *(f"{run.scores[key]:.4f}" for key in scores), *times])
    rows = [[re.sub("[|<]", r"\\\g<0>", printable(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def _varied(options: list[dict[str, Any]]) -> list[str]:
    """List the options that tell the runs apart, but for those that follow from a class."""

    def varies(key: str) -> bool:
        owner = f"{key.partition('.')[0]}._target_"
        values = defaultdict(set)
        for each in options:
            if key in each:
                values[each.get(owner) if key != owner else None].add(str(each[key]))
        return any(len(among) > 1 for among in values.values())

    keys = dict.fromkeys(key for each in options for key in each)
    ignored = ("run_dir", "logger.", "resume", "overwrite")
    return [key for key in keys if varies(key) and not key.startswith(ignored)]


def _read(folder: RunFolder, criterion: str) -> _Run:
    with reading(str(folder.path)):
        stored, curve, seconds, segmenting = read_scores(folder.scores), [], 0.0, math.nan
        scores = {name: float(stored[name]) for name in ("adapted_rand_error", "voi", criterion)}
        for row in read_metrics(folder.metrics):
            segmenting = row.get("time/segmenting", segmenting)
        for row in _timed_rows(folder):
            seconds = row["seconds"]
            if f"validation/{criterion}" in row:
                curve.append((seconds, row[f"validation/{criterion}"]))
        options = {name: str(value) for name, value in leaves(folder.read_config())}
        return _Run(options, scores, Trace(curve, seconds, segmenting, scores[criterion]))


def _timed_rows(folder: RunFolder) -> list[dict[str, float]]:
    """Read the metrics of all stages, and add to each row the seconds of training until then."""
    config = folder.read_config()
    kept = config.get("earlier") or (config["init"] and config.get("fine_tune", "last") == "last")
    staged = config["model"].get("earlier") and not kept
    rows = _timed_rows(RunFolder(folder.earlier)) if staged else []
    seconds, step = rows[-1]["seconds"] if rows else 0.0, 0.0
    batches = float(config["trainer"]["accumulate_grad_batches"])
    for row in read_metrics(folder.metrics):
        if "train/seconds_per_batch" in row:
            seconds += row["train/seconds_per_batch"] * batches * (row["step"] - step)
            step = row["step"]
        rows.append(row | {"seconds": seconds})
    return rows
