"""What each run's error cost, in training and in inference."""

from collections.abc import Mapping
from dataclasses import dataclass

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Trace:
    """One run's errors and times. `training` is the seconds spent on training steps."""

    curve: list[tuple[float, float]]
    """Seconds of training, and the error at each validation."""
    training: float
    segmenting: float
    """Seconds for the validation stacks."""
    error: float
    """The error after tuning."""


def error_against_time(traces: Mapping[str, Trace], criterion: str) -> Figure:
    """Plot each named run's error against its seconds of training, and of segmenting."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    training, inference = figure.subplots(1, 2, sharey=True)
    marks = []
    for index, trace in enumerate(traces.values()):
        style = {"color": f"C{index}", "marker": "osD^v"[index // 10 % 5]}
        if trace.curve:
            training.plot(*zip(*trace.curve, strict=True), ".-", color=style["color"], alpha=0.5)
        marks += training.plot(trace.training, trace.error, linestyle="", **style)
        inference.plot(trace.segmenting, trace.error, **style)
    training.set(xlabel="seconds of training", ylabel=f"{criterion}, on validation data")
    inference.set(xlabel="seconds to segment the validation data")
    for axes in (training, inference):
        axes.set(xlim=(0, axes.get_xlim()[1] * 1.05), ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    names = [name.replace("$", r"\$") for name in traces]
    figure.legend(marks, names, loc="outside right upper", frameon=False)
    return figure
