"""What a volume's name means: a path or a URL, perhaps with a key and with hints."""

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from neuropil.errors import UserError, suggest
from neuropil.volumes.folders import Folder, LocalFolder, ZipFolder
from neuropil.volumes.hints import SUFFIX
from neuropil.volumes.remote import RemoteFolder
from neuropil.volumes.urls import is_url, plain_address

HDF5_SUFFIXES = (".h5", ".hdf", ".hdf5", ".he5")
TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")

_KEYED = re.compile(r"(.+?\.(?:h5|hdf|hdf5|he5|zarr|n5|npz))/?:(.*)", re.IGNORECASE)
_KEYED_URL = re.compile(r"([^:]+://[^/]+/.*?|(?:s3|gs)://[^/:]+)/?:([^:]*)")


@dataclass(frozen=True)
class Location:
    """A file or folder, and the name of an array inside it."""

    path: Path
    key: str | None = None
    hints: str = ""
    """As typed: @axes=xyz@invert=true"""
    url: str | None = None
    """The address of a remote store. Then `path` is only its last part."""

    @classmethod
    def parse(cls, text: "str | os.PathLike[str]") -> "Location":
        """Split `path:key@hint=value`. The key of a file may also follow a slash."""
        text = os.path.expanduser(text)
        if os.path.exists(text):
            return cls(Path(text))
        if (hints := SUFFIX.search(text)) and hints[0]:
            return replace(cls.parse(text[: hints.start()]), hints=hints[0])
        if is_url(text):
            return cls._parse_url(plain_address(text))
        if match := _KEYED.fullmatch(text):
            return cls(Path(match[1]), match[2].strip("/") or None)
        path, _, key = text.rpartition(":")
        if os.path.exists(path):
            return cls(Path(path), key.strip("/") or None)
        if file := next(filter(os.path.isfile, Path(text).parents), None):
            return cls(file, Path(text).relative_to(file).as_posix())
        return cls(Path(text))

    @classmethod
    def _parse_url(cls, text: str) -> "Location":
        if not is_url(text):
            return cls.parse(text)
        url, key = match.groups() if (match := _KEYED_URL.fullmatch(text)) else (text, "")
        return cls(Path(url.rpartition("/")[2]), key.strip("/") or None, url=url)

    @property
    def suffix(self) -> str:
        """The file's extension, in lower case."""
        return self.path.suffix.lower()

    def existing_path(self) -> Path:
        """Give the `path`, or fail if there is nothing of that name. A URL is not looked at."""
        if self.url or self.path.exists():
            return self.path
        if self.path.is_symlink():
            target = self.path.readlink()
            raise UserError(f"{self.path} is a link to {target}, which does not exist.")
        raise UserError(f"{self.path} does not exist. Check the path.")

    def folder(self) -> Folder:
        """The location as the top of a chunked store, without its key."""
        if self.url:
            return RemoteFolder.at(self.url)
        return ZipFolder.open(self.path) if self.path.is_file() else LocalFolder(self.path)

    def absolute(self) -> "Location":
        """The same from any working directory. Links stay, since their names tell the format."""
        return self if self.url else replace(self, path=self.path.absolute())

    def changed_at(self) -> int | None:
        """Give the nanosecond at which any of its files last changed, or None for a URL."""
        if self.url:
            return None
        return max(each.stat().st_mtime_ns for each in [self.path, *self.path.rglob("*")])

    def beside(self, suffix: str) -> Path:
        """A name next to the file, for what belongs to this one array of it.

        That of a remote store is in the working directory.
        """
        parts = [self.path.resolve().name, *Path(self.key or "").parts, suffix]
        return self.path.resolve().with_name(".".join(parts))

    def choose_key(self, keys: Sequence[str]) -> str:
        """The key that was named, or the only one that the file has."""
        file = self.url or self.path
        if not keys:
            raise UserError(f"{file} holds no array.")
        if self.key is None and len(keys) > 1:
            raise UserError(
                f"{file} holds {len(keys)} datasets ({', '.join(keys[:12])}). "
                f"Name one, as in {shlex.quote(f'{file}:{keys[-1]}')}"
            )
        if self.key is not None and self.key not in keys:
            raise UserError(f"{file} has no dataset {self.key}. {suggest(self.key, keys)}")
        return self.key or keys[0]

    def choose_below(self, keys: Sequence[str]) -> str:
        """Like `choose_key`, but the key may also name a group that holds one of the `keys`."""
        inside = [key for key in keys if key.startswith(f"{self.key}/")] if self.key else []
        return replace(self, key=None).choose_key(inside) if inside else self.choose_key(keys)

    def __str__(self) -> str:
        file = self.url or self.path
        return (f"{file}:{self.key}" if self.key else str(file)) + self.hints
