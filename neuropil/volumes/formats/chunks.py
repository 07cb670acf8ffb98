"""Finding the chunks of a store, so that one that exists is never read as empty."""

import bz2
import gzip
import itertools
import logging
import lzma
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import imagecodecs
import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.folders import Folder

log = logging.getLogger(__name__)

Index = tuple[int, ...]
"""A chunk's position in the grid, in the order of the array's axes."""

UNPACKERS: dict[str, Callable[[bytes], Any]] = {
    ".gz": gzip.decompress,
    ".br": imagecodecs.brotli_decode,
    ".zstd": imagecodecs.zstd_decode,
    ".xz": lzma.decompress,
    ".bz2": bz2.decompress,
}
"""The suffixes that cloud-volume adds to the chunks that it compresses on a disk."""

COMPLETE = "neuropil_complete"
"""An array with this attribute was written with all of its chunks, even the blank ones."""

_SAMPLE = 200  # files that are looked at when a store is opened
_BATCH = 64  # chunks that are fetched at once
_NUMBERED = re.compile(r"c?[-\d_./]*\d(\.\w+)?")  # what any layout calls a chunk


class ChunkFiles:
    """The files of one array's chunks, under any of the spellings that writers use.

    Args:
        folder: where they are.
        spellings: functions from a chunk's index to its file's name, the stated one first.
        suffixes: those of `UNPACKERS` that a name may have besides.
        complete: whether all chunks were written, so that a missing one is an error.
    """

    def __init__(
        self,
        folder: Folder,
        spellings: Sequence[Callable[[Index], str]],
        suffixes: Sequence[str] = (),
        complete: bool = False,
    ) -> None:
        self.complete = complete
        self.folder, self._suffixes = folder, ("", *suffixes)
        self._ways = list(itertools.product(spellings, self._suffixes))
        self.found = False
        """Whether any chunk has been seen."""
        self._warned = False

    def survey(self, index_of: Callable[[str], Index | None]) -> bool | None:
        """Refuse a store with files that look like chunks, if none is where a read would look.

        Args:
            index_of: the chunk that a file's name stands for, or None if it is outside the grid.

        Returns:
            Whether it has any chunk, or None if its folder cannot be listed.
        """
        if (files := self.folder.walk()) is None:
            return None
        stray = None
        for name in itertools.islice(filter(_may_be_chunk, files), _SAMPLE):
            index = index_of(name)
            if index is not None and any(way(index) + end == name for way, end in self._ways):
                self.found = True
                return True
            stray = stray or (name if _NUMBERED.fullmatch(name) else None)
        if stray:
            raise UserError(
                f"{self.folder} holds files such as {stray}, but its metadata asks for chunks of "
                "other names, so it would read as empty. Check the chunk size and the offset that "
                "it states, or write it again."
            )
        return False

    def read(self, indices: Sequence[Index], span: slice | None = None) -> list[bytes | None]:
        """The bytes of each chunk, or a span of them. None for a chunk that was never written."""
        found: dict[Index, bytes] = {}
        usual = self._ways[0][0]
        for way in list(self._ways):
            spell, suffix = way
            if not (missing := [index for index in indices if index not in found]):
                break
            names = [spell(index) + suffix for index in missing]
            if span is None:
                contents = self.folder.read_many(names)
            else:
                contents = [self.folder.read(name, span) for name in names]
            for index, name, data in zip(missing, names, contents, strict=True):
                if data is not None:
                    found[index] = self._unpacked(name, data, suffix, span)
            if any(index in found for index in missing):
                self.found = True
                if self.folder.walk() is None:  # on a server, each further spelling costs a request
                    self._ways = [way, *((spell, end) for end in self._suffixes if end != suffix)]
        if self.complete and (missing := [index for index in indices if index not in found]):
            raise missing_chunk(f"{self.folder}/{usual(missing[0])}")
        return [found.get(index) for index in indices]

    def warn_if_none_found(self) -> None:
        """Call this after a read. It warns once, if no chunk at all has been seen so far."""
        if not (self.found or self._warned):
            self._warned = True
            log.warning("%s has no chunk in the region that was read, so it is blank.", self.folder)

    def _unpacked(self, name: str, data: bytes, suffix: str, span: slice | None) -> bytes:
        chunk = f"The chunk {self.folder}/{name}"
        if span and len(data) < (span.stop or 0) - span.start:  # also from the end, as -n:
            raise UserError(f"{chunk} is cut short. Copy it again.")
        if not data:
            raise UserError(f"{chunk} is an empty file. Copy it again.")
        return UNPACKERS[suffix](data) if suffix else data


def is_complete(attributes: Mapping[str, Any], gaps: str | None) -> bool:
    """Tell whether a missing chunk is damage, by an array's attributes and the hint `@gaps`."""
    return attributes.get(COMPLETE) is True and gaps != "blank"


def missing_chunk(name: str) -> UserError:
    """Make the error for a chunk or shard that an array with `COMPLETE` lacks."""
    return UserError(
        f"{name} is missing, though neuropil wrote it. Copy or make the volume again. If another "
        "program has since deleted blank chunks, add @gaps=blank to the volume's name."
    )


def _may_be_chunk(name: str) -> bool:
    path = PurePosixPath(name)
    return not path.name.startswith(".") and path.suffix != ".json"


def numbers_in(name: str) -> Index:
    """The whole numbers in the name of a Zarr or N5 chunk."""
    return tuple(map(int, re.findall(r"\d+", name)))


@dataclass(frozen=True)
class ChunkedArray:
    """An array that fetches and decodes only the chunks that a slice touches."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    files: ChunkFiles
    decode: Callable[[bytes, tuple[int, ...]], np.ndarray]
    """From a chunk's bytes, and its shape within the array, to at least that many values."""

    def __post_init__(self) -> None:
        if len(self.chunks) != len(self.shape) or min(self.chunks, default=0) < 1:
            raise ValueError(f"chunks of {self.chunks} do not fit the shape {self.shape}")

    def __getitem__(self, spans: tuple[slice, ...]) -> np.ndarray:
        start, stop = np.array([s.indices(n)[:2] for s, n in zip(spans, self.shape, strict=True)]).T
        values = np.zeros(stop - start, self.dtype)

        def place(index: Index, data: bytes | None) -> None:
            if data is None:
                return
            corner = np.multiply(index, self.chunks)
            shape = tuple(np.minimum(self.chunks, self.shape - corner).tolist())
            try:
                chunk = self.decode(data, shape)
            except UserError:
                raise
            except Exception as error:
                raise ValueError(f"its chunk {index} is damaged ({error})") from error
            low, high = np.maximum(corner, start), np.minimum(corner + shape, stop)
            part = chunk[tuple(map(slice, low - corner, high - corner))]
            values[tuple(map(slice, low - start, low - start + part.shape))] = part

        indices = itertools.product(*map(range, start // self.chunks, -(-stop // self.chunks)))
        with ThreadPoolExecutor(4) as pool:
            while batch := list(itertools.islice(indices, _BATCH)):
                list(pool.map(place, batch, self.files.read(batch)))
        self.files.warn_if_none_found()
        return values
