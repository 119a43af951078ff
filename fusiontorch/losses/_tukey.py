from typing import ClassVar

import torch
from torch import Tensor

from fusiontorch._support.operator import POSITIVE, Interval
from fusiontorch._support.roots import upcrossing, with_implicit_gradient
from fusiontorch.losses._radial import RadialLoss


class Tukey(RadialLoss):
    """c²/6·(1 − (1 − t²/c²)³) up to t = c and c²/6 beyond, with t = ‖y − η‖₂.

    The biweight ignores residuals beyond c, and is not convex. c is in the units of y; the
    default suits noise of standard deviation 1.

    Examples:
        >>> Tukey(c=3.0)(torch.zeros(2, 1), torch.tensor([[3.0], [30.0]]))
        tensor([1.5000, 1.5000])
    """

    limits: ClassVar[dict[str, Interval]] = {"c": POSITIVE}
    smooth = True
    max_curvature = 1.0
    c: Tensor

    def __init__(self, c: float | Tensor = 4.685) -> None:
        super().__init__()
        self.c = c  # type: ignore[assignment]

    def _value(self, t: Tensor) -> Tensor:
        inner = torch.minimum(t, self.c).square()
        share = inner / self.c.square()
        return inner * (3 - share * (3 - share)) / 6  # expanded, so that small t keeps its digits

    def _weight(self, t: Tensor) -> Tensor:
        return (1 - (t / self.c).square()).clamp_min(0).square()

    def _shrink(self, t: Tensor, step: Tensor) -> Tensor:
        def balance(u: Tensor) -> Tensor:
            return u * (1 + step * self._weight(u)) - t

        with torch.no_grad():
            # `balance` falls only between the roots of 1 + step·(1 − v)(1 − 5v), v = u²/c², so
            # there is at most one minimum on either side of that stretch.
            half_gap = (0.16 - 0.2 / step).clamp_min(0).sqrt()
            near = upcrossing(balance, 0 * t, torch.minimum(t, self.c * (0.6 - half_gap).sqrt()))
            far = upcrossing(balance, torch.minimum(t, self.c * (0.6 + half_gap).sqrt()), t)
            cost_near, cost_far = (
                0.5 * (u - t).square() + step * self._value(u) for u in (near, far)
            )
            best = torch.where(cost_near < cost_far, near, far)
        return with_implicit_gradient(best, balance)
