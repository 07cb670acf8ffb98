"""The contract between a family of models and everything else."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import PatchRequest
from neuropil.datamodules.scale import adapted, resampled_for
from neuropil.datamodules.stacks import Stack
from neuropil.hardware import Precision, autocast, choose_dtype, without_tf32
from neuropil.models.deprecated_hooks import DeprecatedHooks
from neuropil.models.exclusion import confined
from neuropil.models.finite import explaining_not_finite
from neuropil.models.lightning import LightningParts
from neuropil.models.protocols import RefinesOutlines, supports
from neuropil.models.recipe import Recipe
from neuropil.volumes import Box, Shape, Volume, VoxelSize
from neuropil.volumes.exclusion import excluded

T = TypeVar("T")


@dataclass(frozen=True)
class Block:
    """What a model is given to segment, at its own scale."""

    image: np.ndarray
    """Normalised float32 (z, y, x): the core, and as much context as the volume has."""
    core: Box
    """The part of `image` to return labels for."""
    origin: Shape = (0, 0, 0)
    """Where `image` starts in the downscaled volume."""
    extent: Shape | None = None
    """The shape of that volume, before downscaling."""
    voxel_size: VoxelSize | None = None
    """That volume's voxel size in nanometres, if it is stated."""
    padding: np.ndarray | None = None
    """Boolean like `image`, if it has any: the canvas around aligned sections. It has been filled
    with tissue for the network's sake, and no object may start in it or pass through it. What a
    user has excluded counts as padding too."""
    seed_points: np.ndarray | None = None
    """(point, 3) voxels of `image`. If they are given, they stand in for the user's seeds."""
    seed_labels: tuple[int, np.ndarray] | None = None
    """A section of the core and its uint64 (y, x) ids, which do the same."""

    @property
    def core_padding(self) -> np.ndarray | None:
        """The `padding` of the core."""
        return None if self.padding is None else self.padding[self.core.slices]

    def erase_padding(self, labels: np.ndarray) -> np.ndarray:
        """Give the (z, y, x) labels of the core with 0 in the padding."""
        return labels if (padding := self.core_padding) is None else labels * ~padding

    def slab(self, first: int, stop: int) -> "Block":
        """Give the block whose core is these sections of this one's core."""
        shape, start = self.core.shape[1:], np.add(self.core.start, (first, 0, 0))
        return replace(self, core=Box.of((stop - first, *shape), start))


ReadSlab = Callable[[int, int], Block]
"""Gives the block whose core is a region's sections from the first number up to the second."""


@dataclass(frozen=True)
class Segmentation:
    """What a model makes of a block or a volume."""

    labels: np.ndarray
    """uint64 (z, y, x); 0 is no object."""
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By-products of shape (..., z, y, x), such as affinities."""


ScoreFn = Callable[[Sequence[np.ndarray]], float]
"""The error of one label volume for each validation stack, at the model's scale."""


class Segmenter(LightningParts, DeprecatedHooks, ABC):
    """An ordinary LightningModule that can also segment.

    A subclass writes `context`, `patch_request`, `training_step` and `segment_block`, and may write
    `tune`. protocols.py has what else it may offer.

    Its constructor takes these four arguments, and annotates the last three with its own frozen
    dataclasses. Configs are checked against those, and a checkpoint stores all four. A model that
    builds on another's output also takes that one, as `earlier`.
    """

    maps: ClassVar[tuple[str, ...]] = ()
    """The by-products that `segment` can return. Each is an output option of `infer.py`."""

    learns: ClassVar[bool] = True
    """If not, training ends with its earlier stage, and `infer.py` needs no checkpoint."""

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: Any,
        recipe: Recipe,
        settings: Any,
        earlier: "Segmenter | None" = None,
    ) -> None:
        super().__init__()
        self.preprocessing = preprocessing
        self.architecture = architecture  # what the weights depend on
        self.recipe = recipe  # what only training depends on
        self.settings = settings  # what only `segment` depends on: the options of infer.py
        self.earlier = earlier  # trained first, then fixed, and stored in the same checkpoint
        self.precision: Precision = "auto"
        self.exclusion: Volume | None = None  # a mask of what is kept out of the segmentation
        self._memory: dict[Any, Any] | None = None

    @property
    @abstractmethod
    def context(self) -> Shape:
        """The (z, y, x) voxels of image that it wants on each side of a block, at its own scale."""

    @abstractmethod
    def patch_request(self) -> PatchRequest:
        """Describe the patches that `training_step` needs, and how to make targets from them."""

    @abstractmethod
    def segment_block(self, block: Block) -> Segmentation:
        """Return the (z, y, x) labels and the maps for the core of the block."""

    @property
    def bytes_per_voxel(self) -> float:
        """The peak memory of `segment_block` for each voxel at its own scale, with its settings."""
        return self.earlier.bytes_per_voxel + 40 if self.earlier else 160

    def tune(self, blocks: Sequence[Block], judge: ScoreFn) -> None:
        """Replace `settings` with those that do best on the validation blocks."""

    def segment(
        self, image: Volume | np.ndarray, box: Box | None = None, maps: Collection[str] = ()
    ) -> Segmentation:
        """Segment a raw image, or a box of it. The result is at the image's resolution."""
        volume = image if isinstance(image, Volume) else Volume(image)
        box = Box.within(volume.shape, box.start, box.shape) if box else volume.box
        with self.predicting():
            result = self.segment_block(block := self.read_block(volume, box))
        result = replace(result, labels=confined(self, block, result.labels))
        restored = {name: self.preprocessing.restore(result.maps[name], box) for name in maps}
        if supports(self, RefinesOutlines):
            labels = self.restore_labels(result, box)
        else:
            labels = self.preprocessing.restore(result.labels, box)
        return Segmentation(self.erase_outside(labels, volume, box), restored)

    def erase_outside(self, labels: np.ndarray, volume: Volume, box: Box) -> np.ndarray:
        """Give the labels of a box of the volume with 0 in its padding and in the `exclusion`."""
        labels = self.preprocessing.erase_padding(labels, volume, box)
        marked = excluded(self.exclusion, volume, box) if self.exclusion else None
        return labels if marked is None else labels * ~marked

    def segment_stack(self, stack: Stack) -> np.ndarray:
        """Give the labels (z, y, x) of a stack. It is resampled to the model's voxels."""
        model, trainer = self.for_stack(stack), self._trainer
        if trainer and trainer.precision == "32-true" and self.precision == "auto":
            model.precision = 32
        if not (trainer and trainer.state.fn == "fit"):
            adapted(self.preprocessing, stack.image.name, stack.voxel_size)  # says what is done
        return model.segment(stack.image).labels

    def for_stack(self, stack: Stack) -> Self:
        """Give a copy that shares the weights, and resamples this stack to its own voxels."""
        model = copy.copy(self)
        model.set_scale(resampled_for(self.preprocessing, stack.voxel_size))
        return model

    def set_scale(self, preprocessing: Preprocessing) -> None:
        """Replace the preprocessing, of the earlier stages too. Other copies keep theirs."""
        self.preprocessing = preprocessing
        if (earlier := self.earlier) and earlier.preprocessing != preprocessing:
            self._modules = dict(self._modules)
            self.earlier = copy.copy(earlier)
            self.earlier.set_scale(preprocessing)

    def read_block(self, volume: Volume, box: Box) -> Block:
        """Read a box of the volume with the real image around it, prepared as in training."""
        return self.read_model_block(volume, self.preprocessing.model_box(box))

    def read_model_block(self, volume: Volume, core: Box) -> Block:
        """Do as `read_block`, for a box that is given in the model's voxels."""
        outer = core.grow(self.context) & self.preprocessing.model_box(volume.box)
        image = self.preprocessing.image(volume, outer)
        core, padding = core.relative_to(outer), self.preprocessing.padded(volume, outer)
        if self.exclusion:
            marked = excluded(self.exclusion, volume, outer, self.preprocessing.file_box)
            if marked is not None:
                padding = marked if padding is None else padding | marked
        return Block(image, core, outer.start, volume.shape, volume.voxel_size, padding)

    @contextmanager
    def predicting(self) -> Iterator[None]:
        """Switch to evaluation mode, without gradients, in the chosen precision."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            with (
                torch.no_grad(),
                autocast(self.precision, self.device),
                without_tf32(),
                explaining_not_finite(self, choose_dtype(self.precision, self.device)),
            ):
                yield
        finally:
            for module, training in modes:
                module.training = training

    @property
    def predicting_dtype(self) -> torch.dtype:
        """The number format in which the network segments, on the device where it now is."""
        with self.predicting():
            kind = self.device.type
            mixed = torch.is_autocast_enabled(kind)
            return torch.get_autocast_dtype(kind) if mixed else torch.float32

    @contextmanager
    def remembering(self, memory: dict[Any, Any]) -> Iterator[None]:
        """Keep what `recall` computes in `memory`, which holds for one set of weights."""
        self._memory = memory
        try:
            yield
        finally:
            self._memory = None

    def recall(self, compute: Callable[[], T], image: np.ndarray, *rest: Hashable) -> T:
        """Compute what the network makes of an image, or take it from the cache while tuning."""
        if self._memory is None:
            return compute()
        key = (hashlib.sha256(np.ascontiguousarray(image).data).digest(), image.shape, rest)
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]
