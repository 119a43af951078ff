from torch import Tensor

from fusiontorch.losses._glm import GLMLoss, bounded_exp, solve_exp


class Poisson(GLMLoss):
    """exp(η) − yη, for counts y with a log link. Give log exposures as the problem's `offset`.

    Examples:
        >>> import torch
        >>> Poisson().gradient(torch.zeros(2, 1), torch.tensor([[0.0], [3.0]])).ravel()
        tensor([ 1., -2.])
    """

    support = "at least 0; for a response that can be negative, use <a loss such as Squared>"

    def forward(self, eta: Tensor, y: Tensor) -> Tensor:
        return (bounded_exp(eta) - y * eta).sum(-1)

    def gradient(self, eta: Tensor, y: Tensor) -> Tensor:
        return bounded_exp(eta) - y

    def _supported(self, y: Tensor) -> Tensor:
        return y >= 0

    def _curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return bounded_exp(eta)

    def _prox(self, eta: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return solve_exp(eta + step * y, step)

    def _has_no_best_fit(self, y: Tensor) -> Tensor:
        return y == 0

    def _best_fit(self, y: Tensor) -> Tensor:
        return y.where(y > 0, 0.5 * y.mean().clamp(1e-30, 1)).log()
