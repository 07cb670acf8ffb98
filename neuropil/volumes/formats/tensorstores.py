"""N5 datasets and Neuroglancer's precomputed volumes, which both store x first."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.geometry import nanometres
from neuropil.volumes.location import Location


@dataclass(frozen=True)
class _Array:
    store: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.store[index].read().result()


def is_precomputed(path: Path) -> bool:
    return (path / "info").is_file()


def is_n5(path: Path) -> bool:
    return path.suffix.lower() == ".n5" or (path / "attributes.json").is_file()


def open_precomputed(path: Path) -> Stored:
    store = _open("neuroglancer_precomputed", path)
    sizes = [unit.multiplier for unit in store.dimension_units[:3]]
    return _stored(store, nanometres(sizes[::-1], ["nm"] * 3))


def open_n5(location: Location) -> Stored:
    """Of a group of levels s0, s1 and so on, the first."""
    folder = location.path / (location.key or "")
    if not (_is_dataset(folder) or _is_dataset(folder / "s0")):
        folder = location.path / location.choose_key(_datasets(location.path))
    stated = _attributes(folder)
    if not _is_dataset(folder):
        stated |= _attributes(folder := folder / "s0")
    sizes = stated.get("pixelResolution") or stated.get("resolution") or []
    unit = (stated.get("units") or ["nm"])[0]
    if isinstance(sizes, dict):
        sizes, unit = sizes.get("dimensions", []), sizes.get("unit", unit)
    return _stored(_open("n5", folder), nanometres(sizes[::-1], [unit] * 3))


def _attributes(folder: Path) -> dict[str, Any]:
    path = folder / "attributes.json"
    return json.loads(path.read_bytes()) if path.is_file() else {}


def _is_dataset(folder: Path) -> bool:
    return "dimensions" in _attributes(folder)


def _datasets(folder: Path, prefix: str = "") -> list[str]:
    keys = []
    for child in sorted(filter(Path.is_dir, folder.iterdir())):
        found = _is_dataset(child) or _is_dataset(child / "s0")
        keys += [prefix + child.name] if found else _datasets(child, f"{prefix}{child.name}/")
    return keys


def _open(driver: str, folder: Path) -> Any:
    try:
        import tensorstore
    except ImportError:
        raise UserError(f"{folder} needs, in the clone: pip install '.[tensorstore]'") from None
    spec = {"driver": driver, "kvstore": {"driver": "file", "path": f"{folder.resolve()}/"}}
    return tensorstore.open(spec, read=True).result()


def _stored(store: Any, sizes: list[float] | None) -> Stored:
    store = store.translate_to[0].T
    return Stored(
        _Array(store, store.shape, store.dtype.numpy_dtype), "tczyx"[-store.ndim :], sizes
    )
