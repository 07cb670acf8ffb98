"""What a checkpoint may ask for without `trust`: which classes, which files, how much memory."""

import contextlib
import inspect
import math
import typing
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from neuropil.artifacts.building import SECTIONS, build_model, locate
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError
from neuropil.models.segmenter import Segmenter
from neuropil.parts import Untrusted

Trust = bool | Collection[str]
"""Whether a checkpoint is trusted, or else which classes outside neuropil it may name."""

FILE_SETTINGS = ("seeds", "corrections")
"""The settings that name a file or an address."""
FILE_RECIPES = ("initial_weights", "encoder_weights")
"""The options of recipes that do so. They stay as a record, but cannot be opened."""

# Our other modules take arguments that reach loops and kernels unchecked.
_PACKAGES = {
    "model": ("neuropil.models.",),
    "architecture": ("neuropil.networks.residual_unet.", "neuropil.networks.convolution."),
    "recipe": ("neuropil.losses.", "neuropil.models.muon.", "torch.optim."),
    "settings": (),
}


@dataclass(frozen=True)
class Limit:
    """The range of each number in an option, how many it may have, and their greatest product."""

    least: float = -(2**48)
    most: float = 2**48
    count: float = math.inf
    product: float | None = None

    def admits(self, value: Any) -> bool:
        """Tell whether all the numbers within a stored value keep to the limit."""
        numbers = list(_numbers(value))
        if len(numbers) > self.count or not all(self.least <= n <= self.most for n in numbers):
            return False
        return self.product is None or math.prod(numbers) <= self.product


_WIDTHS, _FOV = Limit(1, 4096, count=7), Limit(1, 512, count=3, product=2**20)
_ARGUMENT = Limit(0, 32)  # of a network, such as its padding
_NANOMETRES = Limit(1e-4, 1e5)
LIMITS: dict[str, dict[str, Limit]] = {
    "NetworkChoice": {"multiple": Limit(1, 64, count=3, product=2**15)},
    "Recipe": {"patch": Limit(1, 4096, count=3, product=2**27), "batch_size": Limit(1, 4096)},
    "DenseSettings": {"tile": Limit(1, 2**14, count=3, product=2**29)},  # and at most the image
    "UNetArchitecture": {
        "widths": _WIDTHS,
        "long_offsets": Limit(-128, 128, count=3 * 64),
        "fold": Limit(1, 4),
    },
    "FFNArchitecture": {"depth": Limit(1, 128), "width": Limit(1, 512), "fov": _FOV},
    "FastArchitecture": {"image_widths": _WIDTHS, "mask_widths": _WIDTHS, "fov": _FOV},
    "FastRecipe": {"objects": Limit(1, 256), "moves": Limit(1, 256)},
    "FloodSettings": {
        "batch": Limit(1, 1024),  # flooding also weighs it against the free memory
        "seed_clearance": Limit(0, 32),
        "agglomeration_radius": Limit(1, 512),
    },
    "CrossArchitecture": {"window": Limit(1, 16), "widths": _WIDTHS, "image_widths": _WIDTHS},
    "CrossRecipe": {"colourings": Limit(1, 256)},
    "CrossSettings": {"tile": Limit(1, 4096), "slab": Limit(1, 1024)},
    "TrackerArchitecture": {
        "widths": _WIDTHS,
        "slots": Limit(1, 32),
        "window": Limit(1, 512),
        "lookahead": Limit(1, 32),
    },
    "TrackingSettings": {"clip": Limit(1, 64)},
    "MergingArchitecture": {"trees": Limit(1, 2**16), "thickness": Limit(1e-3, 1e3)},
    "EdgeArchitecture": {"trees": Limit(1, 2**16), "scales": Limit(0.1, 64, count=16)},
    "TracingSettings": {
        "spacing": Limit(1, 1024),
        "neighbours": Limit(0, 64),
        "chain": Limit(1, 32),
        "refine": Limit(0, 32),
        "targets": Limit(1, 2**16),
        "levels": Limit(count=16),
        "candidates": Limit(1, 256),
        "ridges": Limit(0.1, 32),
    },
}
"""For each of neuropil's dataclasses, the options that decide memory or time."""


def guarded(stage: Mapping[str, Any], name: object, trust: Trust) -> dict[str, Any]:
    """Copy the config of a model in the checkpoint `name`, with only what `trust` allows in effect.

    Each `_target_` that is not trusted becomes `Untrusted`, so that `import_target` checks it
    whenever it comes to be built. Settings that name a file are left out.
    """
    trusted = trust if isinstance(trust, Collection) else ()

    def copied(value: Any, section: str, is_target: bool = False) -> Any:
        if is_target and not (is_trusted(trust) or str(value) in trusted):
            return Untrusted.of(str(value), str(name), _PACKAGES[section])
        if isinstance(value, Mapping):
            return {key: copied(each, section, key == "_target_") for key, each in value.items()}
        return (
            [copied(each, section) for each in value] if isinstance(value, list | tuple) else value
        )

    config = {section: copied(stage.get(section) or {}, section) for section in SECTIONS}
    if "_target_" in stage:
        config["_target_"] = copied(stage["_target_"], "model", is_target=True)
    for option in () if is_trusted(trust) else FILE_RECIPES:
        if isinstance(file := config["recipe"].get(option), str):
            config["recipe"][option] = Untrusted.of(file, str(name), packages=())
    for option in withheld(config, trust):
        del config["settings"][option]
        if config["settings"].get("mode") == "track":  # it needs seeds, and follows from them
            del config["settings"]["mode"]
    if stage.get("earlier"):
        config["earlier"] = guarded(stage["earlier"], name, trust)
    return config


def is_trusted(trust: Trust) -> bool:
    """Tell whether a checkpoint is trusted as a whole."""
    return bool(trust) and not isinstance(trust, Collection)


def withheld(stage: Mapping[str, Any], trust: Trust) -> dict[str, str]:
    """Give the stored settings that name a file, unless the checkpoint is trusted."""
    settings = {} if is_trusted(trust) else stage["settings"]
    return {k: v for k, v in settings.items() if k in FILE_SETTINGS and isinstance(v, str)}


def mark_files(model: Segmenter, config: Mapping[str, Any]) -> None:
    """Restore the marks on the files that a `guarded` recipe names, which parsing has dropped."""
    recipe = config.get("recipe", {})
    files: dict[str, Any] = {k: v for k, v in recipe.items() if isinstance(v, Untrusted)}
    if files:
        model.recipe = replace(model.recipe, **files)
    if model.earlier and isinstance(config.get("earlier"), Mapping):
        mark_files(model.earlier, config["earlier"])


def check_limits(
    stage: Mapping[str, Any], name: object, kind: type[Segmenter] | None = None
) -> None:
    """Refuse the options of a `guarded` config that would take far more than any model needs."""
    hints = typing.get_type_hints((kind or locate(stage["_target_"], Segmenter)).__init__)
    network = stage["architecture"].get("network")
    built = str(network.get("_target_")) if isinstance(network, dict) else None
    is_foreign = built and not built.startswith("neuropil.")  # so only the user's word builds it
    unchecked = (*FILE_RECIPES, "multiple") if is_foreign else FILE_RECIPES
    for section in SECTIONS:
        bases = getattr(hints.get(section), "__mro__", ())
        for base in (each for each in bases if each.__module__.startswith("neuropil.")):
            for option in inspect.get_annotations(base):
                value = stage[section].get(option)
                if option in unchecked or (isinstance(value, dict) and "_target_" in value):
                    continue
                limit = LIMITS.get(base.__name__, {}).get(option, Limit())
                _check(limit, value, f"{section}.{option}", name)
    if built and not is_foreign:
        for option, value in network.items():
            limit = _WIDTHS if option in ("width", "widths") else _ARGUMENT
            _check(limit, value, f"architecture.network.{option}", name)
    if stage.get("earlier"):
        check_limits(stage["earlier"], name)


def check_scale(scale: Preprocessing, name: object) -> None:
    """Refuse a stored preprocessing that would enlarge or shrink an image beyond reason."""
    _check(Limit(1, 64), scale.downscale, "downscale", name)
    _check(Limit(1 / 8, 64), scale.resampling, "resampling", name)
    _check(Limit(1 / 4, 64), scale.factors[1:].tolist(), "resampling times downscale", name)
    _check(_NANOMETRES, [scale.voxel_size, scale.model_voxel_size], "voxel_size", name)
    _check(_NANOMETRES, scale.pixel_range, "pixel_range", name)
    _check(Limit(), scale.mean, "mean", name)
    _check(Limit(least=1e-12), scale.std, "std", name)


def _check(limit: Limit, value: Any, option: str, name: object) -> None:
    if not limit.admits(value):
        raise UserError(
            f"{name} has {ascii(option)[1:-1]}={value!a:.100}, which is out of the range that "
            "bounds memory and time. If you trust the file, add trust=true."
        )


def _numbers(value: Any) -> Iterator[float]:
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _numbers(each)
    elif isinstance(value, int | float):
        yield value
    elif isinstance(value, str):
        with contextlib.suppress(ValueError):  # pydantic takes "8" for a number too
            yield float(value)


class _Uninitialised(TorchFunctionMode):
    """Skips the drawing of first weights. On the meta device it is slow, and of no use."""

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        name, options = function.__name__, options or {}
        if name.endswith("_") and not name.startswith("_"):
            return arguments[0] if arguments else options["tensor"]
        return function(*arguments, **options)


def check_shapes(
    stage: Mapping[str, Any],
    scale: Preprocessing,
    weights: Mapping[str, Any],
    name: object,
    strict: bool,
) -> None:
    """Build a `guarded` config without memory, and refuse it if the file lacks its weights."""
    try:
        with torch.device("meta"), _Uninitialised():
            needed = build_model(stage, scale).state_dict()
    except Exception as error:  # a constructor may fail in any way on arguments that do not fit
        cause = ascii(str(error))[1:-1].replace("\\'", "'")[:500]
        raise UserError(f"{name} describes no model that can be made: {cause}") from error
    stored = {key: each.shape for key, each in weights.items() if isinstance(each, Tensor)}
    lacking = {key: each for key, each in needed.items() if stored.get(key) != each.shape}
    if sum(map(Tensor.numel, lacking.values())) > (2**10 if strict else 2**24):
        key, tensor = next(iter(lacking.items()))
        raise UserError(
            f"The weights in {name} do not fit its network's code: it has no {key} of the shape "
            f"{tuple(tensor.shape)}."
        )
