"""Saving figures: as files, or as data URIs, so that a report is one file."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from neuropil.volumes.atomic import new_file
from neuropil.volumes.outputs import replacing
from neuropil.volumes.volume import reading

_CURVES = {
    "Training loss": ["train/loss"],
    "Validation: adapted Rand error": ["validation/adapted_rand_error"],
    "Validation: VI, bits": ["validation/voi_split", "validation/voi_merge"],
}


def figure_path(name: str, overwrite: bool) -> Path:
    """Check that a PNG, SVG or PDF figure can be saved under this name, and return its path."""
    return new_file(name, overwrite, ".png", ".svg", ".pdf")


def save_figure(draw: Callable[[], Figure], path: Path, overwrite: bool) -> None:
    """Draw a figure of runs, whose numbers may be any, and write it as a command's output."""
    with reading("the runs"):
        draw().savefig(file := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150)
    with replacing(path, overwrite) as draft:
        draft.write_bytes(file.getvalue())


def picture_uri(picture: np.ndarray) -> str:
    """Encode a (y, x, 3) picture from 0 to 1 as a data URI.

    Small pictures are shown magnified, so they are stored without loss.
    """
    kind = "png" if picture.size < 200_000 else "jpeg"
    imsave(file := io.BytesIO(), picture, format=kind)
    return _uri(file, kind)


def curves_uri(rows: Sequence[Mapping[str, float]]) -> str:
    """Plot the loss and validation scores in a run's logged `rows`, as a data URI."""
    figure = Figure(figsize=(12, 3), layout="constrained")
    for axes, (title, names) in zip(figure.subplots(1, 3), _CURVES.items(), strict=True):
        for name in names:
            steps, values = ([row[key] for row in rows if name in row] for key in ("step", name))
            axes.plot(steps, values, "o-" if len(steps) < 30 else "-", label=name.split("_")[-1])
        axes.set(title=title, xlabel="step", xlim=(0, None), ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
        if len(names) > 1:
            axes.legend(frameon=False)
    return figure_uri(figure)


def figure_uri(figure: Figure) -> str:
    """Encode a figure as a PNG data URI."""
    figure.savefig(file := io.BytesIO(), format="png", dpi=130)
    return _uri(file, "png")


def _uri(file: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
