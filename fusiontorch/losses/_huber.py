from typing import ClassVar

import torch
from torch import Tensor

from fusiontorch._support.operator import POSITIVE, Interval
from fusiontorch.losses._base import Clip
from fusiontorch.losses._radial import RadialLoss


class Huber(RadialLoss):
    """½t² up to t = δ and δ(t − δ/2) beyond, with t = ‖y − η‖₂.

    δ is in the units of y; the default suits noise of standard deviation 1.

    Examples:
        >>> Huber(delta=2.0)(torch.zeros(2, 1), torch.tensor([[1.0], [3.0]]))
        tensor([0.5000, 4.0000])
    """

    limits: ClassVar[dict[str, Interval]] = {"delta": POSITIVE}
    convex = True
    smooth = True
    max_curvature = 1.0
    delta: Tensor

    def __init__(self, delta: float | Tensor = 1.345) -> None:
        super().__init__()
        self.delta = delta  # type: ignore[assignment]

    def _value(self, t: Tensor) -> Tensor:
        inner = torch.minimum(t, self.delta)
        return inner * (t - 0.5 * inner)

    def _weight(self, t: Tensor) -> Tensor:
        return self.delta / torch.maximum(t, self.delta)

    def _shrink(self, t: Tensor, step: Tensor) -> Tensor:
        return torch.maximum(t / (1 + step), t - step * self.delta)

    def _clip(self) -> Clip:
        return Clip(1.0, -self.delta.item(), self.delta.item())
