"""A simulated device with the limits of MPS. It calls itself "meta", and computes on the CPU."""

import contextlib
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torch_uapd.common import devices

DEVICE = torch.device("meta")
MISSING = ("svd", "eigh", "sparse")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, real):
        if real.dtype in (torch.float64, torch.complex128) or real.layout != torch.strided:
            raise TypeError(f"The device has no {real.dtype} tensors in {real.layout}.")
        remote = cls._make_wrapper_subclass(
            cls, real.shape, real.stride(), real.storage_offset(), dtype=real.dtype, device=DEVICE
        )
        remote.real_tensor = real
        return remote

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})

    def tolist(self):
        return self.real_tensor.tolist()


def dispatch(function, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    has_remote, name = any(isinstance(t, Remote) for t in tensors), str(function)
    if not (has_remote or kwargs.get("device") == DEVICE):
        return function(*args, **kwargs)
    if any(word in name for word in MISSING):
        raise NotImplementedError(f"The device has no {name}.")
    may_mix = "copy_" in name or ("index" in name and isinstance(tensors[0], Remote))
    if has_remote and not may_mix and any(type(t) is not Remote and t.ndim for t in tensors):
        raise RuntimeError(f"{name} has tensors on two devices.")
    stays = (kwargs.get("device") or DEVICE) == DEVICE
    if not stays and kwargs.get("dtype") == torch.float64:
        raise TypeError("The device cannot convert to float64.")
    args, kwargs, first = *tree_map_only(Remote, lambda t: t.real_tensor, (args, kwargs)), args[:1]
    result = function(*args, **kwargs | ({"device": "cpu"} if "device" in kwargs else {}))
    if args and result is args[0] and function._schema.is_mutable:
        return first[0]
    return tree_map(lambda t: Remote(t) if stays and torch.is_tensor(t) else t, result)


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """On "meta" these would drop their data before any operation is dispatched."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return Remote(args[0].real_tensor.new_tensor(*args[1:], **kwargs))
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if function is torch.Tensor.__setitem__ and isinstance(args[0], Remote):
            args = *args[:2], torch.as_tensor(args[2], dtype=args[0].dtype)
        return function(*args, **kwargs)


@contextlib.contextmanager
def simulated_device():
    with Operations(), Constructors(), mock.patch.object(Remote, "is_meta", False):
        devices.is_limited.cache_clear()
        yield DEVICE
    devices.is_limited.cache_clear()
