"""The folder that holds a chunked store, whether on a disk, in a zip file or on a server."""

import errno
import json
import os
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from neuropil.errors import UserError


class AccessDenied(UserError):
    """A file cannot be read with the present rights. It may or may not exist."""


class DamagedMetadata(UserError):
    """A file that should hold a JSON object does not."""


class Folder(ABC):
    """Read-only files by their relative names, which have `/` between their parts."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The last part of its path."""

    @property
    @abstractmethod
    def parent(self) -> "Folder | None":
        """The folder above, if there is one."""

    @abstractmethod
    def __truediv__(self, name: str) -> "Folder": ...

    @abstractmethod
    def read(self, name: str, span: slice | None = None) -> bytes | None:
        """Read a file, or a span of its bytes. A negative start counts from the end.

        Returns None only if the file is known not to exist. Any other failure raises an error.
        """

    def read_many(self, names: Sequence[str]) -> list[bytes | None]:
        """`read` each file, at the same time where that is faster."""
        return [self.read(name) for name in names]

    def subfolders(self) -> list[str]:
        """The names of the folders in it, sorted. Empty where it cannot be listed."""
        return []

    def walk(self) -> Iterator[str] | None:
        """The names of all files below it, lazily. None where it cannot be listed."""
        return None

    def kvstore(self) -> Any:
        """The folder as tensorstore takes it."""
        raise UserError(f"{self} cannot be read in place. Unpack it.")

    def json(self, name: str) -> dict[str, Any] | None:
        """Parse a file that holds a JSON object. Returns None if there is no such file."""
        if (data := self.read(name)) is None:
            return None
        try:
            content = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise DamagedMetadata(f"{self}/{name} is not JSON: {error}. Copy it again.") from error
        if not isinstance(content, dict):
            raise DamagedMetadata(f"{self}/{name} holds no JSON object. Copy it again.")
        return content


@dataclass(frozen=True)
class LocalFolder(Folder):
    """A folder on a disk."""

    path: Path

    @property
    def name(self) -> str:
        return self.path.resolve().name if self.path.name in ("", "..") else self.path.name

    @property
    def parent(self) -> "LocalFolder | None":
        path = self.path.resolve() if self.path.name in ("", "..") else self.path
        return LocalFolder(path.parent) if path.parent != path else None

    def __truediv__(self, name: str) -> "LocalFolder":
        return LocalFolder(self.path / name)

    def read(self, name: str, span: slice | None = None) -> bytes | None:
        path = self.path / name
        try:
            with path.open("rb") as file:
                if span is None:
                    return file.read()
                start, stop, _ = span.indices(os.fstat(file.fileno()).st_size)
                file.seek(start)
                return file.read(stop - start)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            if path.is_symlink() and not path.exists():  # as git-annex and DataLad leave them
                raise UserError(f"{path} is a link to a file that is missing. Fetch it.") from None
            return None
        except PermissionError as error:
            if error.errno == errno.EACCES and os.path.isdir(path):  # Windows says so of a folder
                return None
            raise AccessDenied(f"You have no permission to read {path}.") from error

    def subfolders(self) -> list[str]:
        if not self.path.is_dir():
            return []
        with os.scandir(self.path) as entries:
            return sorted(e.name for e in entries if e.is_dir() and not e.name.startswith("."))

    def walk(self) -> Iterator[str]:
        return _walk(self.path, "") if self.path.is_dir() else iter(())

    def kvstore(self) -> Any:
        import tensorstore

        return tensorstore.KvStore.Spec({"driver": "file", "path": f"{self.path.resolve()}/"})

    def __str__(self) -> str:
        return str(self.path)


def _walk(path: Path, prefix: str) -> Iterator[str]:
    """Unlike `os.walk`, this does not first list a folder of a million chunks."""
    with os.scandir(path) as entries:
        for entry in entries:
            if not entry.is_dir():
                yield prefix + entry.name
            elif not entry.name.startswith("."):
                yield from _walk(Path(entry.path), f"{prefix}{entry.name}/")


@dataclass(frozen=True)
class ZipFolder(Folder):
    """A folder in a zip file, as Zarr's ZipStore writes them."""

    archive: zipfile.ZipFile
    inside: PurePosixPath

    @classmethod
    def open(cls, path: Path) -> "ZipFolder":
        """The top of the archive, or the one folder that holds all of it."""
        root = cls(archive := zipfile.ZipFile(path), PurePosixPath())
        tops = {name.partition("/")[0] for name in archive.namelist()} - {"__MACOSX"}
        return root / top if len(tops) == 1 and (top := tops.pop()) in root.subfolders() else root

    @property
    def name(self) -> str:
        return self.inside.name

    @property
    def parent(self) -> "ZipFolder | None":
        return replace(self, inside=self.inside.parent) if self.inside.name else None

    def __truediv__(self, name: str) -> "ZipFolder":
        return replace(self, inside=self.inside / name)

    def read(self, name: str, span: slice | None = None) -> bytes | None:
        try:
            member = self.archive.getinfo(str(self.inside / name))
        except KeyError:
            return None
        start, stop, _ = (span or slice(None)).indices(member.file_size)
        with self.archive.open(member) as file:
            file.seek(start)
            return file.read(stop - start)

    def subfolders(self) -> list[str]:
        return sorted({name.partition("/")[0] for name in self.walk() if "/" in name})

    def walk(self) -> Iterator[str]:
        prefix = f"{self.inside}/" if self.inside.name else ""
        names = (name for name in self.archive.namelist() if not name.endswith("/"))
        return (name.removeprefix(prefix) for name in names if name.startswith(prefix))

    def __str__(self) -> str:
        return f"{self.archive.filename}:{self.inside}".removesuffix(":.")
