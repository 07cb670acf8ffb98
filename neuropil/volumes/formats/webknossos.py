"""The layers of a webKnossos dataset, which `datasource-properties.json` describes."""

import posixpath
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.folders import AccessDenied, Folder
from neuropil.volumes.formats.stored import Stored, in_array_order
from neuropil.volumes.geometry import nanometres
from neuropil.volumes.volume import ArrayLike


def properties_of(dataset: Folder | None) -> dict[str, Any]:
    """The properties of the dataset in this folder. Empty if it is none."""
    with suppress(AccessDenied):
        return (dataset and dataset.json("datasource-properties.json")) or {}
    return {}


def layer_names(dataset: Folder) -> list[str]:
    """The names of its layers, if the folder is a dataset."""
    return [layer["name"] for layer in properties_of(dataset).get("dataLayers", ())]


def finest_mag(folder: Folder) -> str | None:
    """The name of the folder of the finest magnification, if this is a layer."""
    if not (layer := _layer(properties_of(folder.parent), folder.name)):
        return None
    if layer.get("dataFormat", "wkw") == "wkw":
        raise UserError(
            f"{folder} is in webKnossos' own format, WKW. Make Zarr of it with: "
            "webknossos copy-dataset --data-format zarr3"
        )
    name, _, mag = min(_mags(layer), key=lambda each: np.prod(each[1]))
    if "://" in mag.get("path", ""):
        raise UserError(f"{folder} only refers to data elsewhere. Give that: {mag['path']}")
    return name


def as_layer(stored: Stored, folder: Folder) -> Stored:
    """Cut the array in a folder to its layer's bounding box, if it belongs to a dataset.

    webKnossos starts each array at 0, and fills it up to whole shards.
    """
    properties = properties_of(folder.parent.parent if folder.parent else None)
    layer = _layer(properties, folder.parent.name) if folder.parent else None
    found = [each for each in _mags(layer or {}) if each[0] == folder.name]
    if not (layer and found):
        return stored
    (_, factors, mag), box, shape = found[0], layer["boundingBox"], stored.array.shape
    order = {index: axis for axis, index in (mag.get("axisOrder") or {}).items()}
    axes = "".join(order.get(n, "t") for n in range(len(shape))) if order else None
    axes = axes or stored.axes or "cxyz"[-len(shape) :]
    corner = np.array(box["topLeft"], int)
    low = dict(zip("xyz", (corner // factors).tolist(), strict=True))
    end = -(-(corner + np.array([box["width"], box["height"], box["depth"]])) // factors)
    high = dict(zip("xyz", end.tolist(), strict=True))
    spans = [range(n)[low.get(a, 0) : high.get(a, n)] for a, n in zip(axes, shape, strict=True)]
    scale = properties["scale"]
    scale = scale if isinstance(scale, Mapping) else {"factor": scale}
    edges = dict(zip("xyz", np.multiply(scale["factor"], factors).tolist(), strict=True))
    return replace(
        stored,
        array=_Window(stored.array, spans),
        axes=axes,
        sizes=nanometres(in_array_order(edges, axes), [scale.get("unit", "nm")] * 3),
        shift=in_array_order(low, axes),
        source="attribute",
    )


def _layer(properties: Mapping[str, Any], name: str) -> dict[str, Any] | None:
    return next((each for each in properties.get("dataLayers", ()) if each["name"] == name), None)


def _mags(layer: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """The folder's name, the (x, y, z) factors and the entry of each magnification."""
    for mag in layer.get("mags", ()):
        factors = np.broadcast_to(mag["mag"], 3).astype(int)
        usual = "-".join(map(str, factors if np.ptp(factors) else factors[:1]))
        yield posixpath.basename(mag.get("path", usual).rstrip("/")), factors, mag


@dataclass(frozen=True)
class _Window:
    array: ArrayLike
    spans: list[range]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.spans))

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        parts = (span[each] for span, each in zip(self.spans, index, strict=True))
        return self.array[tuple(slice(part.start, part.stop) for part in parts)]
