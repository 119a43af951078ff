"""The base of losses and penalties: parameters whose limits are declared as data."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from fusiontorch._support.messages import message

ModuleT = TypeVar("ModuleT", bound=nn.Module)


@dataclass(frozen=True)
class Interval:
    """The finite numbers above `low` and below `high`; `closed` admits `low` itself."""

    low: float
    high: float = math.inf
    closed: bool = False

    def __contains__(self, value: float) -> bool:
        return (value >= self.low if self.closed else value > self.low) and value < self.high

    def __str__(self) -> str:
        lower = f"{'at least' if self.closed else 'greater than'} {self.low:g}"
        return f"{lower} and {'finite' if self.high == math.inf else f'less than {self.high:g}'}"

    def check(self, name: str, value: Any) -> float:
        """Return `value` as a float, or raise an error that names it."""
        if isinstance(value, Tensor) and value.numel() == 1 and not value.is_complex():
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be one real number, got {value!r}.")
        if float(value) not in self:
            raise ValueError(message("range", f"<{name}> must be {self}, got {value}."))
        return float(value)


POSITIVE = Interval(0.0)
NON_NEGATIVE = Interval(0.0, closed=True)


class Operator(nn.Module):
    """A module whose attributes named in `limits` are checked whenever they are set.

    Numbers become buffers, so they follow ``.to()`` and appear in ``state_dict()``. A
    ``torch.nn.Parameter`` stays one, and can be trained.
    """

    limits: ClassVar[dict[str, Interval]] = {}

    def __init_subclass__(cls) -> None:
        inherited = [getattr(base, "limits", {}) for base in reversed(cls.__mro__)]
        cls.limits = {name: limit for limits in inherited for name, limit in limits.items()}

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.limits:
            super().__setattr__(name, value)
            return
        number = self.limits[name].check(f"{type(self).__name__}'s {name}", value)
        self._parameters.pop(name, None)
        if isinstance(value, nn.Parameter):
            super().__setattr__(name, value)
        elif isinstance(value, Tensor) and value.is_floating_point():
            self.register_buffer(name, value.reshape(()) if value.ndim else value)
        else:
            self.register_buffer(name, torch.tensor(number, dtype=torch.float64, device="cpu"))

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in self.limits}
        return ", ".join(
            f"{name}={'...' if value.is_meta else format(value.item(), 'g')}"
            for name, value in values.items()
        )


def replaced(module: ModuleT, **changes: Any) -> ModuleT:
    """A shallow copy of `module` with some attributes changed. The original is untouched."""
    twin = object.__new__(type(module))
    fields = vars(twin)
    fields.update(vars(module))
    for registry in ("_parameters", "_buffers", "_modules"):
        fields[registry] = dict(fields[registry])
    for name, value in changes.items():
        # A path makes copies for every λ, and `setattr` on a module is slow.
        if name in twin._buffers or name in twin._modules:
            fields["_buffers" if name in twin._buffers else "_modules"][name] = value
        else:
            setattr(twin, name, value)
    return twin


def have_same(a: nn.Module, b: nn.Module, *names: str) -> bool:
    """Whether two modules hold the very same buffers or submodules under these names."""
    ours, theirs = a._buffers | a._modules, b._buffers | b._modules
    return all(ours[name] is theirs[name] for name in names)


def overrides(module: nn.Module, method: str, than: str) -> bool:
    """Whether `method` is defined further down the module's class tree than `than`.

    A subclass that redefines a formula must not inherit shortcuts derived from the old one.
    """
    lineage = type(module).__mro__
    depth = {
        name: next(level for level, cls in enumerate(lineage) if name in vars(cls))
        for name in (method, than)
    }
    return depth[method] < depth[than]
