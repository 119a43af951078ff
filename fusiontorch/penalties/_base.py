"""The base class, which derives whatever a penalty leaves out."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from fusiontorch import _kernels
from fusiontorch._kernels import reference
from fusiontorch._support.checks import as_step
from fusiontorch._support.operator import NON_NEGATIVE, Interval, Operator, overrides, replaced
from fusiontorch._support.roots import derivative, radial_prox

GroupingName = Literal["group", "component"]


class Piece(NamedTuple):
    """constant + linear·t + quadratic·t², from t = `start` to the start of the next piece."""

    start: Tensor | float
    constant: Tensor | float = 0.0
    linear: Tensor | float = 0.0
    quadratic: Tensor | float = 0.0


class Penalty(Operator):
    """profile(‖x‖₂) if `grouping` is "group", or Σ_k profile(|x_k|) if it is "component".

    A subclass defines either `profile` or `pieces`, in terms of ``self.lam``. With `profile`, the
    slope comes from autograd and the prox from a numerical search. With `pieces`, both are exact
    and the penalty runs on the compiled kernels.

    Examples:
        >>> class Root(Penalty):
        ...     def profile(self, t):
        ...         return self.lam * t.sqrt()
        >>> Root(lam=1.0).prox(torch.tensor([[1.0], [4.25]]), step=1.0)
        tensor([[0.],
                [4.]])
    """

    limits: ClassVar[dict[str, Interval]] = {"lam": NON_NEGATIVE}
    lam: Tensor
    _plain_arithmetic: ClassVar[bool] = False

    def __init_subclass__(cls, _plain_arithmetic: bool = False) -> None:
        super().__init_subclass__()
        cls._plain_arithmetic = _plain_arithmetic  # not inherited: a subclass may change anything

    def __init__(self, lam: float | Tensor, grouping: GroupingName = "group") -> None:
        super().__init__()
        if grouping not in ("group", "component"):
            raise ValueError(f'grouping must be "group" or "component", got {grouping!r}.')
        self.lam = lam  # type: ignore[assignment]
        self.grouping = grouping

    def pieces(self) -> Sequence[Piece] | None:
        """The profile as quadratic pieces, or None if it is not of that form.

        The first piece starts at 0, and the profile may jump nowhere else.
        """
        return None

    def profile(self, t: Tensor) -> Tensor:
        """The penalty at each radius t ≥ 0. It must not decrease."""
        if (table := vars(self).get("_fixed_table")) is None:
            if (pieces := self.pieces()) is None:
                name = type(self).__name__
                raise NotImplementedError(f"{name} must define profile(t) or pieces().")
            table = self._tabulate(pieces)
        constant, linear, quadratic = reference.piece_at(table.to(t), t)
        return torch.where(t == 0, 0.0, constant + t * (linear + t * quadratic))

    def slope(self, t: Tensor) -> Tensor:
        """The derivative of `profile` from the right, at each radius t ≥ 0."""
        table = self._table()
        if table is None:
            return derivative(self.profile, t.clamp_min(torch.finfo(t.dtype).tiny ** 0.5))
        _, linear, quadratic = reference.piece_at(table.to(t), t)
        return linear + 2 * quadratic * t

    def forward(self, x: Tensor) -> Tensor:
        """The penalty of each row: (..., k) in, (...) out. Its gradient at zero is zero."""
        radius = self._radius(_as_rows(x))
        zero = radius == 0
        with torch.no_grad():
            at_zero = self.profile(radius.new_zeros(1))
        # A profile may be infinitely steep at zero, so autograd must not see it there.
        return torch.where(zero, at_zero, self.profile(torch.where(zero, 1.0, radius))).sum(-1)

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """A global minimiser of ½‖u − x‖² + step·penalty(u), for each row of x (..., k).

        `step` is one number or one per row, and may be so large that the problem is not convex.
        """
        x = _as_rows(x)
        steps, table = as_step(step, x), self._table()
        if table is None:
            radius = self._radius(x)
            return reference.rescale(x, radius, self._prox_radius(radius, steps))
        width = x.shape[-1] if self.grouping == "group" else 1
        steps = steps if self.grouping == "group" else steps.expand(x.shape)
        return _kernels.prox(x.reshape(-1, width), table, steps.reshape(-1)).reshape(x.shape)

    def extra_repr(self) -> str:
        grouping = "" if self.grouping == "group" else f", grouping={self.grouping!r}"
        return super().extra_repr() + grouping

    def _at(self, lam: float) -> Self:
        """The solver's private copy at another λ. Nobody changes it, so it keeps its table."""
        twin = replaced(self, lam=self.lam.new_full((), lam, dtype=torch.float64))
        vars(twin).pop("_fixed_table", None)
        vars(twin).pop("_fixed_shape", None)
        vars(twin)["_fixed_table"] = twin._table()
        return twin

    def _fixed_on(self, device: torch.device) -> Self:
        """Such a copy with its table on `device`, so that iterations copy nothing there."""
        twin, table = replaced(self), self._table()
        vars(twin)["_fixed_table"] = (
            None if table is None else table.to(device, non_blocking=device.type != "cpu")
        )
        return twin

    def _radius(self, x: Tensor) -> Tensor:
        return reference.norm(x) if self.grouping == "group" else x.abs()

    def _prox_radius(self, radius: Tensor, step: Tensor) -> Tensor:
        return radial_prox(self.profile, radius, step)

    def _table(self) -> Tensor | None:
        """The pieces as a (pieces, 4) table, if they are what defines the profile."""
        if "_fixed_table" in vars(self):
            return vars(self)["_fixed_table"]
        if self._plain_arithmetic and not torch.is_grad_enabled() and self.lam.is_cpu:
            # Such pieces are far quicker on floats than on tensors.
            numbers = SimpleNamespace(**{name: getattr(self, name).item() for name in self.limits})
            rows = type(self).pieces(numbers)  # type: ignore[arg-type]
            return None if rows is None else torch.from_numpy(np.array(rows)).to(self.lam.dtype)
        pieces = None if overrides(self, "profile", than="pieces") else self.pieces()
        return None if pieces is None else self._tabulate(pieces)

    def _tabulate(self, pieces: Sequence[Piece]) -> Tensor:
        entries = [entry for piece in pieces for entry in Piece(*piece)]
        lam = self.lam
        return torch.stack(
            [entry if isinstance(entry, Tensor) else lam.new_full((), entry) for entry in entries]
        ).reshape(-1, 4)


def _as_rows(x: Tensor) -> Tensor:
    if not isinstance(x, Tensor) or not x.is_floating_point() or not x.ndim:
        raise TypeError("x must be a floating-point tensor of shape (..., k).")
    return x
