"""A second device without a GPU: tensors that claim to be elsewhere, and hold their data on the CPU.

The rules are CUDA's. Each breach is noted with its place, and the work goes on, so no `except` can hide one.
"""

import traceback

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

DEVICE, CPU = torch.device("xla"), torch.device("cpu")
_Generator = torch.Generator
# These take a tensor of any device beside their own, or only its shape.
_CROSSING = {"copy_", "expand_as", "view_as", "reshape_as", "tensor_split", "__set__"}
_NO_SCALARS = {"stack", "cat", "broadcast_tensors", "gather", "index_select", "searchsorted"}
_FROM_DATA = {"tensor", "as_tensor", "asarray"}


class Elsewhere(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        vars(twin).update(vars(self))
        return twin


class Generator(_Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.claimed = torch.device(device)

    @property
    def device(self):
        return self.claimed


def jacrev(function):
    """Torch's transforms wrap tensors anew, which loses their class, so this one is taken as a single operation."""

    def jacobian(*args):
        if has_torch_function(args):
            return handle_torch_function(jacobian, args, *args)
        return torch.func.jacrev(function)(*args)

    return jacobian


def _tensors(values, found):
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple) and value and not isinstance(value[0], float):
            _tensors(value, found)
    return found


def _device_of(value):
    if isinstance(value, Tensor):
        return DEVICE if isinstance(value, Elsewhere) else CPU
    return torch.device(value) if isinstance(value, str | torch.device) else None


class SecondDevice(TorchFunctionMode):
    """While it is active, `torch.Generator` must be this module's."""

    def __init__(self):
        super().__init__()
        self.breaches = set()

    def _note(self, what):
        frames = [frame for frame in traceback.extract_stack() if "torchtide" in frame.filename.split("/")[-4:-1]]
        places = (f"{frame.filename.rpartition('torchtide/')[2]}:{frame.lineno}" for frame in frames[:-3:-1])
        self.breaches.add(f"{what} at {' in '.join(places)}")

    def _moved(self, name, tensor, args, kwargs):
        named = [CPU] if name == "cpu" else filter(None, map(_device_of, (*args, *kwargs.values())))
        target, dtypes = (
            next(iter(named), _device_of(tensor)),
            (getattr(v, "dtype", v) for v in (*args, *kwargs.values())),
        )
        dtype = next((dtype for dtype in dtypes if isinstance(dtype, torch.dtype)), tensor.dtype)
        result = tensor.to(dtype, copy=target != _device_of(tensor) or kwargs.get("copy", False))
        if result is not tensor and target == DEVICE:
            result.__class__ = Elsewhere
        return result

    def _check_mixture(self, name, tensors):
        strays = [tensor for tensor in tensors if not isinstance(tensor, Elsewhere)]
        if name in ("__getitem__", "__setitem__") and isinstance(tensors[0], Elsewhere):
            strays = [tensor for tensor in strays if tensor.is_floating_point()]  # indices may be on the CPU
        is_target = (
            tensors[0] is next(iter(strays), None) and (name.endswith("_") or "item" in name) and "__r" not in name
        )
        if strays and (any(tensor.dim() for tensor in strays) or name in _NO_SCALARS or (is_target and name[0] != "_")):
            self._note(f"{name} mixes devices")

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__" and func.__self__.__name__ in ("device", "shape", "dtype"):
            return _device_of(args[0]) if func.__self__.__name__ == "device" else func(*args)
        if name in ("to", "cpu", "type_as"):
            return self._moved(name, args[0], args[1:], kwargs)
        if name == "_parse_to" and args and isinstance(args[0], Tensor):
            return _device_of(args[0]), *func(*args, **kwargs)[1:]
        if name == "_has_compatible_shallow_copy_type":
            return _device_of(args[0]) == _device_of(args[1])
        tensors = _tensors(kwargs.values(), _tensors(args, []))
        count = sum(isinstance(tensor, Elsewhere) for tensor in tensors)
        elsewhere = count > 0
        if name in _FROM_DATA or name.startswith("new_"):
            elsewhere = bool(args) and isinstance(args[0], Elsewhere)
        elif name in _CROSSING:
            elsewhere = isinstance(args[0], Elsewhere)
        elif 0 < count < len(tensors):
            self._check_mixture(name, tensors)
        if kwargs.get("device") is not None:
            elsewhere, kwargs = torch.device(kwargs["device"]) == DEVICE, kwargs | {"device": CPU}
            if name in _FROM_DATA and isinstance(args[0], Tensor) and elsewhere != isinstance(args[0], Elsewhere):
                args = (args[0].clone(), *args[1:])
        if elsewhere and name in ("numpy", "__array__") and not kwargs.get("force"):
            self._note(f"{name} reads the device")
        if (generator := kwargs.get("generator")) is not None and (generator.device == DEVICE) != elsewhere:
            self._note(f"{name} has a generator of another device")
        result = func(*args, **kwargs)
        for made in _tensors([result], []) if elsewhere else ():
            if type(made) is Tensor and all(made is not given for given in tensors):
                made.__class__ = Elsewhere
        return result
