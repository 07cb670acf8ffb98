"""Noticing that what a run learns from has changed since it began."""

import hashlib
import json
import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch

from neuropil.artifacts.checkpoints import read_checkpoint
from neuropil.artifacts.run_folder import RunFolder
from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.stacks import Splits
from neuropil.errors import UserError
from neuropil.training.options import Training
from neuropil.volumes import Volume
from neuropil.volumes.digests import voxel_digest
from neuropil.weights import find_checkpoint

log = logging.getLogger(__name__)

_DIGESTS: WeakKeyDictionary[Volume, str] = WeakKeyDictionary()  # the stages of a run share them
_SLOW = 10**9  # voxels


class Input(NamedTuple):
    """The name that the user knows an input by, and a hash of its content."""

    name: str
    digest: str


def inputs_of(job: Training, data: StackDataModule, splits: Splits) -> dict[str, Input]:
    """Hash all that a run reads, by its role. Test data decides nothing, and is left out."""
    inputs = {} if data.generated else dict(_stacks(splits))
    for number, stack in enumerate(splits.validation if job.skeletons else (), 1):
        assert stack.skeletons is not None
        arrays = stack.skeletons.nodes, stack.skeletons.edges, stack.skeletons.owners
        inputs[f"the skeletons of validation stack {number}"] = Input(
            str(job.skeletons), _digest([each.tobytes() for each in arrays])
        )
    for option, name in {"init": job.init, "earlier": job.earlier}.items():
        if name and _exists(name):  # a resumed run has its earlier stage in last.ckpt
            inputs[f"the checkpoint {option}"] = Input(name, _checkpoint_digest(name))
    return inputs


def check_unchanged(folder: RunFolder, inputs: Mapping[str, Input]) -> None:
    """Refuse to go on with a run if an input differs from what its last.ckpt has recorded."""
    recorded = folder.read_last().get("inputs", {})
    for role, (name, digest) in inputs.items():
        if recorded.get(role, digest) != digest:
            raise UserError(
                f"An input has changed since the run in {folder.path} began: {role}, {name}. "
                "Put it back as it was, choose another run_dir, or add overwrite=true."
            )


def _stacks(splits: Splits) -> Iterator[tuple[str, Input]]:
    stacks = [*splits.train, *splits.validation]
    unread = sum(math.prod(each.image.shape) for each in stacks if each.image not in _DIGESTS)
    if unread > _SLOW:
        log.info("Reading %s voxels once, so that a resumed run notices a change", f"{unread:,}")
    for split, stacks in {"training": [*splits.train], "validation": [*splits.validation]}.items():
        for number, stack in enumerate(stacks, 1):
            place = f"of {split} stack {number}"
            # The labels come first, since they decide which part of the image is read.
            volumes = {"labels": stack.labels, "mask": stack.mask, "image": stack.image}
            for kind, volume in volumes.items():
                if volume and volume not in _DIGESTS:
                    _DIGESTS[volume] = voxel_digest(volume)
                digest = _DIGESTS[volume] if volume else "none"
                yield f"the {kind} {place}", Input((volume or stack.labels).name, digest)
            size = " ".join(f"{length:.6g}" for length in stack.voxel_size)
            yield f"the voxel size {place}", Input(stack.image.name, size)


def _exists(checkpoint: str) -> bool:
    try:
        return bool(find_checkpoint(checkpoint))
    except UserError:
        return False


def _checkpoint_digest(name: str) -> str:
    """Hash the model in a checkpoint. The file's own bytes differ each time that it is saved."""
    checkpoint = read_checkpoint(name)
    header = [checkpoint["neuropil"][part] for part in ("model", "preprocessing")]
    parts: list[Any] = [json.dumps(header, sort_keys=True, default=str).encode()]
    for key, weights in sorted(checkpoint["state_dict"].items()):
        if isinstance(weights, torch.Tensor):
            parts += [key.encode(), weights.contiguous().reshape(-1).view(torch.uint8).numpy()]
    return _digest(parts)


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:16]
