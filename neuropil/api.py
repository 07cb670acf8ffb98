"""neuropil from Python: train a model, load a checkpoint, segment an array, and score it."""

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.artifacts.building import apply_settings
from neuropil.artifacts.checkpoints import load_model
from neuropil.errors import UserError
from neuropil.hardware import choose_device
from neuropil.inference.adapting import adapt_greys, adapt_padding, adapt_scale
from neuropil.inference.blockwise.engine import bytes_to_segment
from neuropil.inference.result_check import ResultCheck
from neuropil.metrics import Conventions
from neuropil.metrics.scorer import Scorer
from neuropil.models.segmenter import Segmenter
from neuropil.options import parse
from neuropil.volumes import Volume, VoxelSize, open_volume
from neuropil.volumes.limits import check_memory
from neuropil.volumes.padding import PaddingValue
from neuropil.volumes.survey import warn_of_flaws
from neuropil.volumes.truth import open_labels, scored_parts, warn_unless_labels

__all__ = ["load", "publish", "score", "segment", "train"]

Source = np.ndarray | Volume | str | os.PathLike[str]
"""An array (z, y, x) or (y, x), a `Volume`, or the name of a volume as any command takes it."""


def train(*overrides: str | Sequence[str], **options: Any) -> dict[str, Any]:
    """Run `neuropil train`, and return what its scores.json holds.

    Args:
        overrides: arguments as on the command line, such as "trainer.max_steps=100", and its flags,
            such as "--config-dir", "conf".
        options: the same as keywords. A name chooses from a group, as in `model="vd2d"`, and a dict
            sets options, as in `trainer={"max_steps": 100}`. A part may be given as a class or a
            `functools.partial` of one.

    Returns:
        The scores, and under `checkpoint` the path of the best one, which `load` takes. A sweep
        gives those of its best run, and a flag that only prints gives nothing.
    """
    from neuropil.training.from_python import train_with  # only training needs all that

    words = [word for each in overrides for word in ([each] if isinstance(each, str) else each)]
    return train_with(words, options)


def load(
    checkpoint: str | os.PathLike[str], *, device: str = "auto", trust: bool = False
) -> Segmenter:
    """Load a model from a file, or by the name of shipped weights, such as "snemi3d-fast"."""
    return load_model(checkpoint, trust).to(choose_device(device))


def segment(
    model: Segmenter,
    image: Source,
    *,
    voxel_size: Sequence[float] | None = None,
    mean: float | None = None,
    std: float | None = None,
    padding: PaddingValue = "auto",
    check: bool = True,
    exclude: Source | None = None,
    **settings: Any,
) -> np.ndarray:
    """Segment an image in memory, as `neuropil infer` does.

    Args:
        model: what `load` gives. It is left as it was.
        image: the grey values.
        voxel_size: (z, y, x) in nanometres. By default it is the image's, or else the model's.
        mean: the image's mean grey value, if it is not as in training. It goes with `std`.
        std: the standard deviation of its grey values.
        padding: the canvas around aligned sections gets id 0: "auto", "none", or its grey value.
        check: whether to warn if the result is probably wrong.
        exclude: what is not 0 in this mask gets id 0 and joins nothing. It may be coarser than the
            image.
        settings: the model's own options of `neuropil infer`, such as `threshold=0.6`.

    Returns:
        uint64 ids in the image's shape.
    """
    volume, model = _volume(image, voxel_size), copy.copy(model)  # shares only the weights
    own = ["voxel_size", "mean", "std", "padding", "check", "exclude"]
    apply_settings(model, settings, also_known=own)
    if exclude is not None:
        model.exclusion = _volume(exclude)
    adapt_scale(model, volume.name, volume.voxel_size, volume)
    check_memory(
        f"Segmenting {volume.name} in one piece",
        needed=bytes_to_segment(model, volume.box),
        remedy="Crop it, or run neuropil infer with an output in .zarr, which works in blocks.",
    )
    adapt_padding(model, volume, volume.box, padding)
    adapt_greys(model, volume, mean, std)
    warn_of_flaws(volume)
    labels = model.segment(volume).labels
    if check:
        checker = ResultCheck(volume.voxel_size, masked=model.exclusion is not None)
        checker.warn(model, volume, Volume(labels))
    return labels.reshape(image.shape) if isinstance(image, np.ndarray) else labels


def score(
    prediction: Source,
    truth: Source,
    *,
    mask: Source | None = None,
    voxel_size: Sequence[float] | None = None,
    **conventions: Any,
) -> dict[str, float]:
    """Give `adapted_rand_error`, `voi` and the other scores, as `neuropil evaluate` does.

    `conventions` are that command's options for scoring. Only what is not 0 in the `mask` counts.
    """
    masking = None if mask is None else _volume(mask)
    predicted, (true, known, _) = scored_parts(
        _volume(prediction), _volume(truth, voxel_size, open_labels), masking
    )
    assert true
    for volume in [predicted, true] if isinstance(truth, np.ndarray) else [predicted]:
        warn_unless_labels(volume)
    scorer = Scorer(parse(Conventions, conventions))
    scorer.add(predicted, true, known)
    return scorer.compute()


def publish(
    segmentation: Source,
    output: str | os.PathLike[str],
    *,
    image: Source | None = None,
    voxel_size: Sequence[float] | None = None,
    engine: str | dict[str, Any] = "memory",
    **options: Any,
) -> Path:
    """Run `neuropil publish`, which writes labels, meshes and skeletons for Neuroglancer.

    Args:
        segmentation: the labels.
        output: the folder to write.
        image: a second layer.
        voxel_size: (z, y, x) in nanometres, if the volumes state none.
        engine: a name, or options such as `{"name": "local", "workers": 8}`. The default works
            block by block in this process. A script that starts workers needs the usual
            `if __name__ == "__main__":`.
        options: the command's other options, such as `min_voxels=1000`.

    Returns:
        The folder.
    """
    from neuropil.publishing import run  # only publishing needs its libraries
    from neuropil.publishing.options import Publication

    def named(source: Source) -> str | Volume:
        return os.fspath(source) if isinstance(source, str | os.PathLike) else _volume(source)

    size = None if voxel_size is None else np.ravel(voxel_size).tolist()
    job = Publication.of(engine, output=os.fspath(output), voxel_size=size, **options)
    return run.publish(named(segmentation), None if image is None else named(image), job)


def _volume(
    source: Source,
    voxel_size: Sequence[float] | None = None,
    opener: Callable[[str], Volume] = open_volume,
) -> Volume:
    if isinstance(source, str | os.PathLike):
        volume = opener(os.fspath(source))
    elif isinstance(source, Volume):
        volume = source
    elif np.ndim(source) == 3 and np.shape(source)[2] in (3, 4) and min(np.shape(source)[:2]) >= 16:
        raise UserError(f"An array of shape {np.shape(source)} seems to be in colour. Give (y, x).")
    else:
        volume = Volume(np.asarray(source))
    if voxel_size is None:
        return volume
    return replace(volume, voxel_size=parse(VoxelSize, np.ravel(voxel_size).tolist(), "voxel_size"))
