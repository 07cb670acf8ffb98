"""Neuroglancer's sharded format, which keeps many chunks, meshes or skeletons in one file."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np


@dataclass(frozen=True)
class Sharding:
    """How ids are spread over 2**`shard_bits` files, and over the indices within each."""

    shard_bits: int
    minishard_bits: int = 5
    preshift_bits: int = 0
    hash: Literal["identity", "murmurhash3_x86_128"] = "murmurhash3_x86_128"
    data_encoding: Literal["raw", "gzip"] = "raw"

    def __len__(self) -> int:
        return 2**self.shard_bits

    @property
    def info(self) -> dict[str, Any]:
        """The member `sharding` of an info file."""
        fixed = {"@type": "neuroglancer_uint64_sharded_v1", "minishard_index_encoding": "gzip"}
        return fixed | asdict(self)

    def _hashed(self, ids: np.ndarray) -> np.ndarray:
        shifted = ids >> self.preshift_bits
        return shifted if self.hash == "identity" else murmur_hash(shifted)

    def shard_of(self, ids: np.ndarray) -> np.ndarray:
        """Give the number of the shard of each uint64 id."""
        return (self._hashed(ids) >> self.minishard_bits) % len(self)

    def file_name(self, shard: int) -> str:
        """Give the name of a shard's file."""
        return f"{shard:0{-(-self.shard_bits // 4)}x}.shard"

    def is_whole(self, path: Path) -> bool:
        """Tell whether a shard's file is as long as its header says."""
        header = np.fromfile(path, "<u8", count=(count := 2 * 2**self.minishard_bits))
        return len(header) == count and header.nbytes + int(header.max()) == path.stat().st_size

    @contextmanager
    def writing(self, path: Path) -> Iterator["ShardWriter"]:
        """Yield the writer of one shard. Its indices are added at the end."""
        header = np.zeros((2**self.minishard_bits, 2), "<u8")
        with path.open("wb") as file:
            file.seek(header.nbytes)
            yield (writer := ShardWriter(file, self.data_encoding == "gzip"))
            rows = np.array(writer.rows, "<u8").reshape(-1, 3)
            minishards = self._hashed(rows[:, 0]) % len(header)
            for minishard in np.unique(minishards):
                ids, starts, sizes = rows[minishards == minishard].T
                index = np.stack([ids, starts, sizes])
                index[:2, 1:] -= np.stack([ids, starts + sizes])[:, :-1]
                index[1, 0] -= header.nbytes
                header[minishard, 0] = file.tell() - header.nbytes
                file.write(gzip.compress(index.tobytes(), mtime=0))
                header[minishard, 1] = file.tell() - header.nbytes
            file.seek(0)
            file.write(header.tobytes())


@dataclass
class ShardWriter:
    """Appends values to a shard, in rising order of their ids."""

    file: BinaryIO
    compresses: bool
    rows: list[tuple[int, int, int]] = field(default_factory=list)

    def add(self, key: int, value: bytes, before: bytes = b"") -> None:
        """Store an id's value. A mesh's fragments come `before` it, and are in no index."""
        value = gzip.compress(value, 6, mtime=0) if self.compresses else value
        self.file.write(before)
        self.rows.append((key, self.file.tell(), len(value)))
        self.file.write(value)


def murmur_hash(ids: np.ndarray) -> np.ndarray:
    """Give the low 64 bits of MurmurHash3_x86_128, with the seed 0, of each uint64 id."""

    def scrambled(word: np.ndarray, first: int, turn: int, second: int) -> np.ndarray:
        word = word.astype(np.uint32) * np.uint32(first)
        return (word << turn | word >> 32 - turn) * np.uint32(second)

    def spread(state: np.ndarray) -> None:
        state[0] += state[1] + state[2] + state[3]
        state[1:] += state[0]

    state = np.full((4, len(ids)), 8, np.uint32)  # the key's length
    state[0] ^= scrambled(ids, 0x239B961B, 15, 0xAB0E9789)
    state[1] ^= scrambled(ids >> 32, 0xAB0E9789, 16, 0x38B34AE5)
    spread(state)
    for shift, factor in [(16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)]:
        state = (state ^ state >> shift) * np.uint32(factor)
    spread(state)
    return state[1].astype(np.uint64) << 32 | state[0]
