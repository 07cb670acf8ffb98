"""Reading a PyTorch file as plain values and dense tensors, and finding what is not finite."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from neuropil.errors import UserError
from neuropil.weights.unpickling import STORAGE, Archive, NotData, as_key

_REPEATS = 32  # tensors may share their bytes, as tied weights do

_NAMED: dict[str, Any] = {
    **{str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)},
    "torch.storage.UntypedStorage": torch.uint8,
    "torch.BoolStorage": torch.bool,
    "torch.ByteStorage": torch.uint8,
    "torch.CharStorage": torch.int8,
    "torch.ShortStorage": torch.int16,
    "torch.IntStorage": torch.int32,
    "torch.LongStorage": torch.int64,
    "torch.HalfStorage": torch.float16,
    "torch.BFloat16Storage": torch.bfloat16,
    "torch.FloatStorage": torch.float32,
    "torch.DoubleStorage": torch.float64,
    "torch.ComplexFloatStorage": torch.complex64,
    "torch.ComplexDoubleStorage": torch.complex128,
}
_WITH_ATTRIBUTES = "torch._tensor._rebuild_from_type_v2"
_TENSOR, _TYPED_TENSOR = "torch._utils._rebuild_tensor_v2", "torch._utils._rebuild_tensor_v3"
_NAMED |= {name: name for name in ("torch.Tensor", _TENSOR, _TYPED_TENSOR)}
_CALLS: dict[str, Callable[..., Any]] = {
    "torch._utils._rebuild_parameter": lambda data, *_: data,
    "torch._utils._rebuild_parameter_with_state": lambda data, *_: data,
    "torch.Size": torch.Size,
    "torch.device": torch.device,
    "collections.Counter": lambda counts: Counter(dict.copy(counts)),
    "__builtin__.set": lambda members: set(map(as_key, list.copy(members))),
    "__builtin__.complex": complex,
    "__builtin__.bytes": lambda: b"",
    "__builtin__.bytearray": lambda data=b"": bytearray(bytes.__bytes__(data)),
    "_codecs.encode": lambda text, _: str.encode(text, "latin-1"),
}


def read_data(path: Path) -> Any:
    """Read what `torch.save` wrote, on the CPU.

    Nothing is imported or called, and the memory that it takes is in proportion to the file.
    """
    try:
        with path.open("rb") as file:
            archive = Archive(file)
            return archive.contents(_Maker(archive))
    except PermissionError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from error
    except MemoryError:
        raise
    except Exception as error:  # any step may meet a value of the wrong type
        cause = f" {error}" if isinstance(error, NotData) else ""
        raise UserError(f"{path} is damaged, or is no neuropil checkpoint.{cause}") from error


class _Maker:
    """Makes the tensors of an archive, and the few other values that plain data may hold."""

    def __init__(self, archive: Archive) -> None:
        self.archive, self.bytes_left = archive, _REPEATS * archive.size
        self.storages: dict[str, Tensor] = {}

    def __call__(self, name: str, arguments: tuple[Any, ...] | None) -> Any:
        if arguments is None:
            if name in _NAMED:
                return _NAMED[name]
        elif name == STORAGE:
            return self._storage(*arguments)
        elif name == _WITH_ATTRIBUTES and arguments[0] in (_TENSOR, _TYPED_TENSOR):
            return self(arguments[0], arguments[2])
        elif name == _TENSOR:
            storage, offset, shape, strides, _, _, *flags = arguments
            return self._tensor(storage, offset, shape, strides, storage[1], *flags)
        elif name == _TYPED_TENSOR:
            return self._tensor(*arguments[:4], *arguments[6:])
        elif name in _CALLS:
            return _CALLS[name](*arguments)
        raise NotData(f"It holds a {ascii(name)[1:-1]}, and only plain data is read.")

    def _storage(self, _: str, dtype: torch.dtype, key: str, *rest: Any) -> tuple[str, torch.dtype]:
        if key not in self.storages:
            data = self.archive.read("data/" + key)
            self.storages[key] = torch.empty(len(data), dtype=torch.uint8)
            self.storages[key].numpy().data[:] = data
        return key, dtype

    def _tensor(
        self,
        storage: tuple[str, torch.dtype],
        offset: int,
        shape: tuple[int, ...],
        strides: tuple[int, ...],
        dtype: torch.dtype,
        flags: Mapping[str, bool] | None = None,
    ) -> Tensor:
        numbers = (offset, *shape, *strides)
        if len(shape) > 16 or not all(type(n) is int and 0 <= n < 2**48 for n in numbers) or flags:
            raise ValueError("not the layout of a dense tensor")
        if str(dtype).startswith("torch.q"):
            raise NotData("It holds a quantised tensor, and only dense ones are read.")
        memory, count = self.storages[storage[0]].untyped_storage(), math.prod(shape)
        reach = offset + 1 + sum((n - 1) * step for n, step in zip(shape, strides, strict=True))
        self.bytes_left -= count * dtype.itemsize
        if (count and max(count, reach) * dtype.itemsize > memory.nbytes()) or self.bytes_left < 0:
            raise NotData("Its tensors claim more numbers than it holds.")
        if not count:
            return torch.empty(shape, dtype=dtype)
        return torch.empty(0, dtype=dtype).set_(memory, offset, shape, strides)


def not_finite(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted name of each tensor or number within `value` that is not finite.

    With each comes "NaN" or "infinite". What overflows float32 counts as infinite.
    """
    if isinstance(value, Mapping | list | tuple):
        for key, each in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from not_finite(each, f"{name[-200:]}.{key}" if name else str(key))
        return
    is_dense = isinstance(value, Tensor) and value.layout == torch.strided and value.numel()
    if is_dense and (value.is_floating_point() or value.is_complex()):
        value = (value.float() if value.itemsize == 1 else value).detach().abs().max().item()
    if isinstance(value, float) and not abs(value) <= torch.finfo(torch.float32).max:
        yield name, "NaN" if math.isnan(value) else "infinite"
