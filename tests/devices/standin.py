"""A second device that computes on the CPU, by CUDA's rules.

It refuses to mix with CPU tensors or to become a NumPy array, and autocasts by CUDA's lists. It
counts the copies to it (uploads), and whatever would make the host wait for it (syncs).

Importing this registers the device for the whole process, through an experimental part of PyTorch.
"""

import re
import sys
from collections import Counter
from pathlib import Path

import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

NAME, aten = "standin", torch.ops.aten
HALVES = (torch.float16, torch.bfloat16)


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return list(HALVES)


backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
torch.__future__.set_overwrite_module_params_on_conversion(True)
DEVICE = torch.device(NAME, 0)

uploads, syncs = Counter(), Counter()
"""By the line of neuropil that caused them."""
formats = Counter()
"""The dtypes of convolutions and matrix products."""

_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_PRODUCTS = {aten.convolution, aten.convolution_backward, aten.mm, aten.addmm, aten.bmm}
_WAITING = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten._unique2}


def _caller():
    frame = sys._getframe()
    while frame and not re.match(r"neuropil\.(?!hardware)", frame.f_globals.get("__name__", "")):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "elsewhere"


class OnDevice(torch.Tensor):
    """A tensor of the device. `host` holds its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _dispatch(op, *args, **(kwargs or {}))

    def __repr__(self):
        return f"OnDevice({self.host!r})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return twin

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"A tensor on {DEVICE} cannot become a NumPy array. Call cpu() first.")
        return self.detach().cpu().numpy()


def _copy(target, source):
    if not isinstance(target, OnDevice):
        syncs[_caller()] += 1
    elif not isinstance(source, OnDevice):
        uploads[_caller()] += 1
    getattr(target, "host", target).copy_(getattr(source, "host", source))
    return target


def _refuse_mixing(op, args, tensors):
    """CUDA takes scalars and indices from the CPU, and nothing else."""
    strays = [each for each in tensors if each.ndim and not isinstance(each, OnDevice)]
    if op.overloadpacket in _INDEXING and isinstance(args[0], OnDevice):
        indices = [each for each in args[1] if each is not None]
        strays = [each for each in strays if not any(each is index for index in indices)]
        uploads[_caller()] += sum(not isinstance(index, OnDevice) for index in indices)
        syncs[_caller()] += any(index.dtype == torch.bool for index in indices)
    writes_to_host = op._schema.is_mutable and type(args[0]) is torch.Tensor
    if (strays or writes_to_host) and op is not aten._to_copy.default:
        raise RuntimeError(f"{op} was given tensors on both {DEVICE} and the CPU.")


def _product(op, args, kwargs, tensors):
    """Tensor cores sum in 32 bits, and round once."""
    kind, *others = {each.dtype for each in tensors}
    if others:
        raise RuntimeError(f"{op} was given both {kind} and {others[0]}.")
    formats[kind] += 1
    wide = tree_map_only(torch.Tensor, torch.Tensor.float, args) if kind in HALVES else args
    return tree_map_only(torch.Tensor, lambda each: each.to(kind), op(*wide, **kwargs))


def _dispatch(op, *args, **kwargs):
    if op is aten.copy_.default:
        return _copy(args[0], args[1])
    if op is aten._copy_from.default:
        return _copy(args[1], args[0])
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    _refuse_mixing(op, args, tensors)
    host_args, host_kwargs = tree_map_only(OnDevice, lambda each: each.host, (args, kwargs))
    target = kwargs.get("device")
    to_host = target is not None and torch.device(target).type == "cpu"
    if target is not None:
        host_kwargs["device"] = torch.device("cpu")
    if to_host or op.overloadpacket in _WAITING:
        syncs[_caller()] += 1
    if op.overloadpacket in _PRODUCTS:
        result = _product(op, host_args, host_kwargs, tensors)
    else:
        result = op(*host_args, **host_kwargs)
    if to_host:
        return result
    result = tree_map_only(torch.Tensor, OnDevice, result)
    if not tensors or (op._schema.is_mutable and not op._schema.returns):
        return result
    return return_and_correct_aliasing(op, args, kwargs, result)


_AUTOCAST = "AutocastPrivateUse1"
_kernels, _fallbacks = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")


def _autocasting(op, policy):
    keys = torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, _AUTOCAST))

    def kernel(*args, **kwargs):
        kind, low = torch.float32, torch.get_autocast_dtype(NAME)
        given = {each.dtype for each in tree_leaves(args) if isinstance(each, OnDevice)}
        if policy == "LOWER_PRECISION_FP" or (policy == "PROMOTE" and kind not in given):
            kind = low

        def cast(tensor):
            return tensor.to(kind) if tensor.dtype in (*HALVES, torch.float32) else tensor

        with torch._C._ExcludeDispatchKeyGuard(keys):
            args, kwargs = tree_map_only(OnDevice, cast, (args, kwargs))
            return op(*args, **kwargs)

    return kernel


def _unsafe(*_, **__):
    raise RuntimeError("CUDA refuses to autocast binary_cross_entropy.")


def _register():
    for op in (aten.empty.memory_format, aten.empty_strided.default, aten._copy_from.default):
        _kernels.impl(op, lambda *a, op=op, **k: _dispatch(op, *a, **k), "PrivateUse1")
    _fallbacks.fallback(torch.library.fallthrough_kernel, _AUTOCAST)
    _kernels.impl("binary_cross_entropy", _unsafe, _AUTOCAST)
    # CUDA's lists differ from the CPU's. PyTorch ships them as macros in this header.
    header = (Path(torch.__file__).parent / "include/ATen/autocast_mode.h").read_text()
    for policy in ("LOWER_PRECISION_FP", "FP32", "FP32_SET_OPT_DTYPE", "PROMOTE"):
        macro = re.search(rf"#define AT_FORALL_{policy}\(_\)(.*?)\n\n", header, re.DOTALL)[1]
        for name, overload in re.findall(r"_\((\w+)(?:, (\w+))?\)", macro):
            op = getattr(getattr(aten, name), overload or "default")
            _kernels.impl(op, _autocasting(op, policy), _AUTOCAST)


_register()


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def placement(precision):
    """The arguments that put a Trainer on the device. Float16 gets a gradient scaler."""
    plugins = [] if precision == 32 else [MixedPrecision(f"{precision}-mixed", NAME)]
    strategy = SingleDeviceStrategy(DEVICE)
    return {"accelerator": _Accelerator(), "strategy": strategy, "plugins": plugins}
