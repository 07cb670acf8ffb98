"""neuropil from Python: load a checkpoint, segment an array, and score it."""

import copy
import os
from typing import Any

import numpy as np

from neuropil.hardware import choose_device
from neuropil.metrics import Conventions
from neuropil.metrics.scorer import Scorer
from neuropil.models.segmenter import Segmenter
from neuropil.pipeline.adapting import adapt_greys, adapt_scale
from neuropil.pipeline.building import apply_settings, parse
from neuropil.pipeline.checkpoints import load_model
from neuropil.volumes import Volume, VoxelSize, open_volume
from neuropil.volumes.survey import warn_of_flaws
from neuropil.volumes.truth import known_voxels, place_of

__all__ = ["load", "score", "segment"]

Source = np.ndarray | str | os.PathLike[str]
"""An array (z, y, x) or (y, x), or the name of a volume as any command takes it."""


def load(
    checkpoint: str | os.PathLike[str], *, device: str = "auto", trust: bool = False
) -> Segmenter:
    """A model from a file, or by the name of shipped weights, such as "snemi3d-fast"."""
    return load_model(checkpoint, trust).to(choose_device(device))


def segment(
    model: Segmenter,
    image: Source,
    *,
    voxel_size: tuple[float, float, float] | None = None,
    **settings: Any,
) -> np.ndarray:
    """uint64 ids in the image's shape. `settings` are the model's own options of `infer.py`."""
    volume, model = _volume(image), copy.copy(model)  # shares the weights, but not the settings
    apply_settings(model, settings, also_known=["voxel_size"])
    size = (
        volume.voxel_size
        if voxel_size is None
        else parse(VoxelSize, tuple(voxel_size), "voxel_size")
    )
    adapt_scale(model, volume.name, size)
    adapt_greys(model, volume, None, None)
    warn_of_flaws(volume)
    labels = model.segment(volume).labels
    return labels.reshape(image.shape) if isinstance(image, np.ndarray) else labels


def score(
    prediction: Source, truth: Source, *, mask: Source | None = None, **conventions: Any
) -> dict[str, float]:
    """`adapted_rand_error`, `voi` and the rest, by the `conventions` of `neuropil evaluate`."""
    predicted, true = _volume(prediction), _volume(truth)
    scorer = Scorer(parse(Conventions, conventions))
    known = known_voxels(true, None if mask is None else _volume(mask))
    scorer.add(predicted.crop(place_of(true, predicted)), true, known)
    return scorer.compute()


def _volume(source: Source) -> Volume:
    named = isinstance(source, str | os.PathLike)
    return open_volume(str(source)) if named else Volume(np.asarray(source))
