"""What `path` and `path:key` mean."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from neuropil.errors import UserError, suggest
from neuropil.volumes.hints import SUFFIX

HDF5_SUFFIXES = (".h5", ".hdf", ".hdf5")
TIFF_SUFFIXES = (".tif", ".tiff")

_KEYED = re.compile(r"(.+?\.(?:h5|hdf|hdf5|zarr|npz))/?:(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Location:
    """A file or folder, and the name of an array inside it."""

    path: Path
    key: str | None = None
    hints: str = ""
    """As typed: @axes=xyz@invert=true"""

    @classmethod
    def parse(cls, text: "str | os.PathLike[str]") -> "Location":
        text = os.path.expanduser(text)
        if os.path.exists(text):
            return cls(Path(text))
        if (hints := SUFFIX.search(text)) and hints[0]:
            return replace(cls.parse(text[: hints.start()]), hints=hints[0])
        if match := _KEYED.fullmatch(text):
            return cls(Path(match[1]), match[2].strip("/") or None)
        path, _, key = text.rpartition(":")
        return cls(Path(path), key.strip("/")) if os.path.exists(path) else cls(Path(text))

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    def absolute(self) -> "Location":
        """A link stays one, since its target's name may not tell the format."""
        return replace(self, path=self.path.absolute())

    def beside(self, suffix: str) -> Path:
        """A name next to the file, for what belongs to this one array of it."""
        parts = [self.path.resolve().name, *Path(self.key or "").parts, suffix]
        return self.path.resolve().with_name(".".join(parts))

    def choose_key(self, keys: Sequence[str]) -> str:
        """The key that was named, or the only one that the file has."""
        if not keys:
            raise UserError(f"{self.path} holds no array.")
        if self.key is None and len(keys) > 1:
            raise UserError(
                f"{self.path} holds {len(keys)} datasets ({', '.join(keys[:12])}). "
                f"Name one, as in {self.path}:{keys[-1]}"
            )
        if self.key is not None and self.key not in keys:
            raise UserError(f"{self.path} has no dataset {self.key}. {suggest(self.key, keys)}")
        return self.key or keys[0]

    def __str__(self) -> str:
        return (f"{self.path}:{self.key}" if self.key else str(self.path)) + self.hints
