"""A stand-in for a GPU: CPU tensors that claim another device and obey its rules.

The plain `meta` device holds no values, so a solve could not run on it.
"""

import weakref

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("meta")

_READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__"}
_SIZE_DEPENDS_ON_VALUES = {"nonzero", "unique", "bincount"}
_CROSSES_DEVICES = {"copy_", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type"}
_METADATA = {
    "__get__",
    "__len__",
    "dim",
    "element_size",
    "is_complex",
    "is_floating_point",
    "numel",
}


def is_remote(value):
    return isinstance(value, torch.Tensor) and value.__dict__.get("remote", False)


class FakeDevice(TorchFunctionMode):
    """Raises when tensors of two devices meet, or where CUDA would.

    It counts the `operations` on its tensors, views included; the `waits` of the host for values
    or copies; and the `peak` of the bytes that all the tensors made under it hold.
    """

    operations = waits = peak = 0

    def __init__(self):
        super().__init__()
        self._held = {}

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote = any(map(is_remote, tensors))
        if name == "__get__" and remote and func.__self__.__name__ in ("device", "is_cpu"):
            return DEVICE if func.__self__.__name__ == "device" else False
        if name == "to":
            return self._move(func, args, kwargs)
        if remote:
            self._check(name, args, kwargs, tensors)
        if kwargs.get("device") is not None:
            remote, kwargs["device"] = torch.device(kwargs["device"]) == DEVICE, "cpu"
        self.operations += remote and name not in _METADATA
        if name == "cpu":
            return args[0].clone()
        result = func(*args, **kwargs)
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor):
                self._hold(leaf)
                if remote:
                    leaf.remote = True
        return result

    def _hold(self, tensor):
        storage = tensor.untyped_storage()
        if storage.nbytes() > 4096 and (key := storage.data_ptr()) not in self._held:
            self._held[key] = storage.nbytes()
            weakref.finalize(storage, self._held.pop, key, None)
            self.peak = max(self.peak, sum(self._held.values()))

    def _check(self, name, args, kwargs, tensors):
        masked = name == "__getitem__" and any(t.dtype == torch.bool for t in tensors[1:])
        self.waits += name in _READS | _SIZE_DEPENDS_ON_VALUES | {"new_tensor"} or masked
        if name == "__array__" or (name == "numpy" and not kwargs.get("force")):
            raise TypeError(f"{name}() on a tensor that is not on the CPU")
        with_indices = name == "kthvalue" or (name == "median" and len(args) + len(kwargs) > 1)
        if with_indices and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{name} with indices has no deterministic implementation")
        strays = [t for t in tensors if t.ndim and not is_remote(t)]
        if strays and not (name in _CROSSES_DEVICES and is_remote(args[0])):
            raise RuntimeError(
                f"{name} mixes devices: a {tuple(strays[0].shape)} tensor is on the CPU"
            )

    def _move(self, func, args, kwargs):
        source, *targets = (*args, *kwargs.values())
        remote, dtype = is_remote(source), source.dtype
        for target in targets:
            if isinstance(target, torch.Tensor):
                remote, dtype = is_remote(target), target.dtype
            elif isinstance(target, str | torch.device):
                remote = torch.device(target) == DEVICE
            elif isinstance(target, torch.dtype):
                dtype = target
        crossing = remote != is_remote(source)
        self.waits += crossing and not (remote and kwargs.get("non_blocking"))
        result = func(source, dtype, copy=crossing or kwargs.get("copy", False))
        result.remote = remote
        self.operations += result is not source and (remote or crossing)
        self._hold(result)
        return result
