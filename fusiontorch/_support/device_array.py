"""A tensor that NumPy's functions accept, so that code written for arrays can run on a GPU."""

from collections.abc import Callable, Iterator
from functools import partialmethod
from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from torch import Tensor

from fusiontorch._support.devices import uploaded

_LONG = 1024  # a result with no longer axis has no entry for each row, and goes to the host

# NumPy's and SciPy's elementwise functions, by name.
_ELEMENTWISE: dict[str, Callable[..., Tensor]] = {
    **{
        name: getattr(torch, name)
        for name in """add subtract multiply divide negative absolute square sqrt exp expm1 log
        log1p logaddexp maximum minimum copysign matmul greater greater_equal less less_equal
        not_equal bitwise_and bitwise_or""".split()  # noqa: SIM905
    },
    "power": torch.pow,
    "equal": torch.eq,
    "invert": torch.bitwise_not,
    "expit": torch.sigmoid,
    "gammaln": torch.lgamma,
    "psi": torch.digamma,
}


class DeviceArray(NDArrayOperatorsMixin):
    """Long results stay on the tensor's device, and short ones come back as NumPy's arrays.

    A function that it does not know runs on the host, which is slower but gives the same.
    """

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.shape, self.ndim = tensor, tuple(tensor.shape), tensor.ndim

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.tensor.numpy(force=True), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,), known = options.pop("out", (None,)), _ELEMENTWISE.get(ufunc.__name__)
        if known is None or method != "__call__" or options:
            options |= {"out": out} if isinstance(out, np.ndarray) else {}
            result = self._on_host(getattr(ufunc, method), inputs, options)
        else:
            result = self._on_device(known, *inputs)
        if isinstance(out, np.ndarray):
            out[...] = result
            return out
        return result  # `a += b` then rebinds a

    def __array_function__(self, function: Any, _: Any, arguments: tuple, options: dict) -> Any:
        if (known := _FUNCTIONS.get(function)) is None:
            return self._on_host(function, arguments, options)
        return known(self, *arguments, **options)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        return _wrapped(self.tensor[self._index(index)])

    def __setitem__(self, index: Any, values: Any) -> None:
        self.tensor[self._index(index)] = self._tensor(values)

    @property
    def T(self) -> Any:
        """With the axes reversed."""
        return self.transpose(*reversed(range(self.ndim)))

    def _method(self, name: str, *arguments: Any) -> Any:
        return _wrapped(getattr(self.tensor, name)(*arguments))

    def _reduced(self, name: str, axis: Any = None, keepdims: bool = False) -> Any:
        return self._method(name, *(() if axis is None else (axis, keepdims)))

    reshape, swapaxes = partialmethod(_method, "reshape"), partialmethod(_method, "swapaxes")
    transpose, clip = partialmethod(_method, "permute"), partialmethod(_method, "clip")
    ravel, copy = partialmethod(_method, "ravel"), partialmethod(_method, "clone")
    sum, mean = partialmethod(_reduced, "sum"), partialmethod(_reduced, "mean")
    prod, argmax = partialmethod(_reduced, "prod"), partialmethod(_reduced, "argmax")
    max, min = partialmethod(_reduced, "amax"), partialmethod(_reduced, "amin")

    def _tensor(self, value: Any) -> Tensor:
        if isinstance(value, DeviceArray):
            return value.tensor
        return uploaded(np.array(value, order="C"), self.tensor)

    def _index(self, index: Any) -> tuple:
        parts = index if isinstance(index, tuple) else (index,)
        return tuple(self._tensor(p) if np.ndim(p) else p for p in parts)

    def _on_device(self, function: Callable[..., Tensor], *operands: Any) -> Any:
        return _wrapped(function(*map(self._tensor, operands)))

    def _on_host(self, function: Callable[..., Any], arguments: tuple, options: dict) -> Any:
        result = function(*_fetched(arguments), **{k: _fetched(v) for k, v in options.items()})
        long = isinstance(result, np.ndarray) and max(result.shape, default=0) > _LONG
        return DeviceArray(self._tensor(result)) if long else result


def _wrapped(tensor: Tensor) -> Any:
    if max(tensor.shape, default=0) > _LONG:
        return DeviceArray(tensor)
    return tensor.numpy(force=True)[()]


def _fetched(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_fetched, value))
    return np.asarray(value) if isinstance(value, DeviceArray) else value


_FUNCTIONS: dict[Any, Any] = {
    np.ndim: lambda own, a: a.ndim,
    np.ones_like: lambda own, a: own._on_device(torch.ones_like, a),
    np.where: lambda own, *operands: own._on_device(torch.where, *operands),
    np.sum: lambda own, a, *axis: a.sum(*axis),
    np.broadcast_to: lambda own, a, shape: _wrapped(a.tensor.broadcast_to(shape)),
    np.vstack: lambda own, parts: own._on_device(lambda *each: torch.vstack(each), *parts),
    np.vdot: lambda own, a, b: own._on_device(lambda u, v: u.ravel() @ v.ravel(), a, b),
    np.einsum: lambda own, rule, *operands: own._on_device(
        lambda *each: torch.einsum(rule, *each), *operands
    ),
}
