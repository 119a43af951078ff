import math

from torch import Tensor

from fusiontorch.losses._base import Clip, Loss


class Squared(Loss):
    """½‖r‖², with r = y − η.

    Examples:
        >>> import torch
        >>> Squared()(torch.zeros(2, 1), torch.tensor([[1.0], [3.0]]))
        tensor([0.5000, 4.5000])
    """

    convex = True
    smooth = True
    max_curvature = 1.0

    def forward(self, eta: Tensor, y: Tensor) -> Tensor:
        return 0.5 * (eta - y).square().sum(-1)

    def gradient(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta - y

    def weight(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.new_ones(eta.shape[:-1])

    def _prox(self, eta: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return y + (eta - y) / (1 + step)

    def _best_fit(self, y: Tensor) -> Tensor:
        return y

    def _clip(self) -> Clip:
        return Clip(1.0, -math.inf, math.inf)
