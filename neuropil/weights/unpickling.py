"""Reading the archive that `torch.save` writes as data, without PyTorch.

Python's unpickler runs what a file names. PyTorch's `weights_only` one still lets a file set
attributes on what it makes, and ask for any amount of memory. So the pickle is only parsed here,
into a tree in which a call is a record, and the result is built anew from that tree.
"""

import pickletools
import sys
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

_MOST_VALUES = 2**22
_DEEPEST = 48
_SCALARS = (type(None), bool, int, float, str)
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_LITERALS = {"BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BINUNICODE", "SHORT_BINSTRING"}
_COUNTS = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "APPEND": 1, "SETITEM": 2}
_ORDERED_DICT = "collections.OrderedDict"

STORAGE = "storage"
"""The name under which `Make` is asked for the bytes of tensors."""

Make = Callable[[str, tuple[Any, ...] | None], Any]
"""Gives the value for a dotted name and the arguments of a call to it, which may be None."""


class NotData(ValueError):
    """A file holds more than plain data. The message is a sentence that says what."""


@dataclass(frozen=True, eq=False, slots=True)
class _Named:
    name: str
    arguments: tuple[Any, ...] | None = None


class Archive:
    """The records of a PyTorch file. Together they are no larger than the file."""

    def __init__(self, file: IO[bytes]) -> None:
        self.size, self._zip = file.seek(0, 2), zipfile.ZipFile(file)
        entries = self._zip.infolist()
        compressed = any(each.compress_type != zipfile.ZIP_STORED for each in entries)
        if compressed or sum(each.file_size for each in entries) > self.size:
            raise NotData("Its records are compressed or overlap, which those of PyTorch never do.")
        self._records = {each.filename.partition("/")[2]: each for each in entries}
        if "byteorder" in self._records and self.read("byteorder") != sys.byteorder.encode():
            raise NotData("It was written on a processor with another byte order.")

    def read(self, name: str) -> bytes:
        """Read a record, and compare it with its checksum."""
        with self._zip.open(record := self._records[name]) as file:
            return file.read(record.file_size)

    def contents(self, make: Make) -> Any:
        """Rebuild what was saved from exact plain types, and from what `make` gives.

        No container occurs twice in the result, and none has attributes.
        """
        pickle = self.read("data.pkl")
        left = min(_MOST_VALUES, 8 * len(pickle))  # a pickle may refer to one value many times

        def rebuilt(value: Any, depth: int) -> Any:
            nonlocal left
            kind, below = type(value), depth + 1
            left -= 1 + (len(value) // 8 if kind is str else 0)
            if left < 0 or depth > _DEEPEST:
                raise NotData("Its values are nested too deeply, or repeated too often.")
            if kind is dict:
                return {rebuilt(key, below): rebuilt(each, below) for key, each in value.items()}
            if kind in (list, tuple):
                return kind([rebuilt(each, below) for each in value])
            return make(value.name, rebuilt(value.arguments, below)) if kind is _Named else value

        return rebuilt(_parsed(pickle), 0)


def read_header(path: Path) -> Any:
    """Read the `neuropil` entry of a checkpoint, and none of its tensors."""
    with path.open("rb") as file:
        return Archive(file).contents(make=lambda *_: None)["neuropil"]


def _parsed(pickle: bytes) -> Any:
    """Follow the instructions of pickle protocol 2, but call nothing."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[int, Any] = {}

    def taken(code: str) -> list[Any]:
        first = len(stack) - _COUNTS[code] if code in _COUNTS else marks.pop()
        values = stack[first:]
        del stack[first:]
        return values

    argument: Any
    for count, (opcode, argument, _) in enumerate(pickletools.genops(pickle)):
        code = opcode.name
        if count > _MOST_VALUES:
            raise NotData("It holds too many values outside of tensors.")
        if code in ("BINPUT", "LONG_BINPUT"):
            memo[argument] = stack[-1]
        elif code in _LITERALS:
            stack.append(argument)
        elif code in ("BINGET", "LONG_BINGET"):
            stack.append(memo[argument])
        elif code == "MARK":
            marks.append(len(stack))
        elif code in _CONSTANTS:
            stack.append(_CONSTANTS[code])
        elif code.startswith("TUPLE"):
            stack.append(tuple(taken(code)))
        elif code in ("EMPTY_LIST", "EMPTY_DICT"):
            stack.append([] if code == "EMPTY_LIST" else {})
        elif code in ("APPEND", "APPENDS"):
            values = taken(code)
            list.extend(stack[-1], values)
        elif code in ("SETITEM", "SETITEMS"):
            values = taken(code)
            dict.update(stack[-1], zip(map(as_key, values[::2]), values[1::2], strict=True))
        elif code == "GLOBAL":
            stack.append(_Named(argument[:200].replace(" ", ".")))
        elif code in ("REDUCE", "NEWOBJ", "BINPERSID"):
            arguments = stack.pop()
            name = STORAGE if code == "BINPERSID" else stack.pop().name
            if type(arguments) is not tuple:
                raise TypeError("arguments must be a tuple")
            is_mapping = name == _ORDERED_DICT and not arguments  # its entries follow
            stack.append({} if is_mapping else _Named(name, arguments))
        elif code == "BUILD":
            stack.pop()  # attributes, which are left out
        elif code not in ("PROTO", "STOP"):
            raise NotData(f"It has the pickle instruction {code}, and only plain data is read.")
    (result,) = stack
    return result


def as_key(key: Any) -> Any:
    """Refuse as a key whatever could take long to hash, or be made to collide with many others."""
    parts = key if type(key) is tuple and len(key) <= 4 else (key,)
    for part in parts:
        is_long = (
            abs(part) >= 2**64 if type(part) is int else type(part) is str and len(part) > 1024
        )
        if type(part) not in _SCALARS or is_long:
            raise NotData("It has a key that is no plain name or number.")
    return key
