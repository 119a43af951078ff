"""The base class, which derives whatever a loss leaves out."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from fusiontorch._support.checks import as_step
from fusiontorch._support.operator import Operator
from fusiontorch._support.roots import derivative
from fusiontorch.losses._numerical import has_kink, numerical_prox


class Clip(NamedTuple):
    """A loss of the residual r whose derivative is clip(stiffness·r, low, high).

    With many responses, a radial loss clips the length and any other clips each entry.
    """

    stiffness: float
    low: float
    high: float
    radial: bool = True


class Loss(Operator):
    """loss(η, y): (n, q) in, (n,) out.

    A subclass defines `forward`, in which row i may depend on row i alone. The gradient then
    comes from autograd and the prox from a numerical search; overriding them is an optimisation.

    Attributes:
        convex: True promises that the loss is convex in η.
        smooth: whether the gradient is continuous. None has it probed numerically.
        max_curvature: a bound on the second derivative in η, or None if there is none.

    Examples:
        >>> class Cauchy(Loss):
        ...     def forward(self, eta, y):
        ...         return (y - eta).square().sum(-1).log1p()
        >>> Cauchy().gradient(torch.tensor([[3.0]]), torch.tensor([[1.0]]))
        tensor([[0.8000]])
    """

    convex: ClassVar[bool] = False
    smooth: ClassVar[bool | None] = None
    max_curvature: ClassVar[float | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A new formula must not inherit the shortcuts of the loss that it replaces.
        if "forward" in vars(cls) and cls.__module__.partition(".")[0] != "fusiontorch":
            inherited = next(base for base in cls.__mro__[1:] if issubclass(base, Loss))
            if inherited.forward is not Loss.forward:
                for name in {*_DERIVED} - {*vars(cls)}:
                    setattr(cls, name, vars(Loss)[name])

    def __call__(self, eta: Tensor, y: Tensor) -> Tensor:
        _require_rows(eta, y)
        return super().__call__(eta, y)

    def forward(self, eta: Tensor, y: Tensor) -> Tensor:
        """The loss of each row."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(eta, y).")

    def gradient(self, eta: Tensor, y: Tensor) -> Tensor:
        """The derivative in η, (n, q). At a kink it is a subgradient."""
        return derivative(lambda point: self.forward(point, y), eta)

    def prox(self, eta: Tensor, y: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """A minimiser of ½‖u − η‖² + step·loss(u, y), (n, q); `step` is a number or one per row."""
        _require_rows(eta, y)
        return self._prox(eta, y, as_step(step, eta))

    def weight(self, eta: Tensor, y: Tensor) -> Tensor:
        """The IRLS weight, (n,): the curvature of a parabola that stands in for the loss at η."""
        # The parabola with the loss's gradient at η and its minimum at the best fit.
        best = self._best_fit(y)
        offset = eta - best
        tiny = torch.finfo(eta.dtype).eps ** 0.5 * best.abs().clamp_min(1)
        offset = torch.where(offset.abs() > tiny, offset, tiny)
        rise = self.gradient(best + offset, y) - self.gradient(best, y)
        return ((rise * offset).sum(-1) / offset.square().sum(-1)).clamp_min(0)

    def check_response(self, y: Tensor) -> None:
        """Raise ValueError if some row of y (n, q) is outside the loss's domain."""

    def _prox(self, eta: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return numerical_prox(self.forward, self.gradient, eta, y, step)

    @torch.no_grad()
    def _best_fit(self, y: Tensor) -> Tensor:
        """A finite η that fits each row well on its own: where an unfused start puts it."""
        nudge = 1e-3 * y.abs().clamp_min(1)
        at_y = self.forward(y, y)
        if ((at_y <= self.forward(y + nudge, y)) & (at_y <= self.forward(y - nudge, y))).all():
            return y
        return self.prox(torch.zeros_like(y), y, 10.0)

    def _is_smooth(self, y: Tensor) -> bool:
        """Whether the gradient is continuous; if that is not declared, as probed once near y."""
        if self.smooth is None and "_probed_smooth" not in vars(self):
            rows = y[:: max(1, len(y) // 4)]
            vars(self)["_probed_smooth"] = not has_kink(self.gradient, self._best_fit(rows), rows)
        return vars(self)["_probed_smooth"] if self.smooth is None else self.smooth

    def _has_no_best_fit(self, y: Tensor) -> Tensor | None:
        """Which entries of y are fitted ever better as η runs off; None if none ever can be."""
        return None

    def _clip(self) -> Clip | None:
        """The loss in the form that the compiled loops evaluate themselves, if it has that form."""
        return None


def _require_rows(eta: Tensor, y: Tensor) -> None:
    """Broadcasting a vector against a column would silently compare every pair of rows."""
    if eta.ndim < 2 or eta.shape != y.shape:
        raise ValueError(
            f"eta and y must both have shape (n, q), got {tuple(eta.shape)} and {tuple(y.shape)}. "
            "For one response, pass columns: y[:, None]."
        )


_DERIVED = (
    "convex",
    "smooth",
    "max_curvature",
    "gradient",
    "prox",
    "weight",
    "_prox",
    "_best_fit",
    "_has_no_best_fit",
    "_clip",
)
