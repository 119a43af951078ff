import math
from typing import ClassVar

import torch
from torch import Tensor

from fusiontorch._support.operator import Interval
from fusiontorch.losses._base import Clip, Loss


class Quantile(Loss):
    """r·(τ − 1[r < 0]), with r = y − η, summed over the responses. It fits the τ-quantile.

    Examples:
        >>> Quantile(tau=0.9)(torch.zeros(2, 1), torch.tensor([[-1.0], [1.0]]))
        tensor([0.1000, 0.9000])
    """

    limits: ClassVar[dict[str, Interval]] = {"tau": Interval(0.0, 1.0)}
    convex = True
    smooth = False
    tau: Tensor

    def __init__(self, tau: float | Tensor = 0.5) -> None:
        super().__init__()
        self.tau = tau  # type: ignore[assignment]

    def forward(self, eta: Tensor, y: Tensor) -> Tensor:
        residual = y - eta
        return (0.5 * residual.abs() + (self.tau - 0.5) * residual).sum(-1)

    def gradient(self, eta: Tensor, y: Tensor) -> Tensor:
        return 0.5 * (eta - y).sign() + (0.5 - self.tau)

    def weight(self, eta: Tensor, y: Tensor) -> Tensor:
        nearest = (y - eta).abs().amin(-1)
        return 0.5 / nearest.clamp_min(torch.finfo(eta.dtype).tiny ** 0.5)

    def _prox(self, eta: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return y.clamp(eta + step * (self.tau - 1), eta + step * self.tau)

    def _best_fit(self, y: Tensor) -> Tensor:
        return y

    def _clip(self) -> Clip:
        return Clip(math.inf, self.tau.item() - 1, self.tau.item(), radial=False)
