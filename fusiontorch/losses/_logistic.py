import torch
from torch import Tensor

from fusiontorch.losses._glm import GLMLoss, solve_exp


class Logistic(GLMLoss):
    """log(1 + exp(η)) − yη, for a binary outcome or a proportion y.

    For proportions, give the numbers of trials as the problem's `sample_weight`.

    Examples:
        >>> Logistic()(torch.tensor([[0.0], [1000.0]]), torch.tensor([[1.0], [0.0]])).tolist()
        [0.693..., 1000.0]
    """

    max_curvature = 0.25
    support = "between 0 and 1: recode classes as 0 and 1, and divide counts by their trials"

    def forward(self, eta: Tensor, y: Tensor) -> Tensor:
        log_sigmoid = torch.nn.functional.logsigmoid
        return -(y * log_sigmoid(eta) + (1 - y) * log_sigmoid(-eta)).sum(-1)

    def gradient(self, eta: Tensor, y: Tensor) -> Tensor:
        return (1 - y) * eta.sigmoid() - y * (-eta).sigmoid()

    def _supported(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y <= 1)

    def _curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.sigmoid() * (-eta).sigmoid()

    def _prox(self, eta: Tensor, y: Tensor, step: Tensor) -> Tensor:
        # Solve u + step·sigmoid(u) = total on the negative side, where the sigmoid is convex and
        # close to exp. A positive root is the mirror image of a negative one.
        flip = eta + step * (y - 0.5) > 0
        total = torch.where(flip, step * (1 - y) - eta, eta + step * y)
        u = solve_exp(total, step)
        for _ in range(6):
            mean = u.sigmoid()
            u = u - (u + step * mean - total) / (1 + step * mean * (1 - mean))
        return torch.where(flip, -u, u)

    def _has_no_best_fit(self, y: Tensor) -> Tensor:
        return (y == 0) | (y == 1)

    def _best_fit(self, y: Tensor) -> Tensor:
        return ((y + 0.5) / 2).logit()  # half a success and half a failure keep it finite
