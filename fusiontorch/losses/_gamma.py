from torch import Tensor

from fusiontorch.losses._glm import GLMLoss, bounded_exp, solve_exp


class Gamma(GLMLoss):
    """y·exp(−η) + η, for positive amounts y with a log link.

    Examples:
        >>> import torch
        >>> Gamma().gradient(torch.zeros(2, 1), torch.tensor([[0.5], [2.0]])).ravel()
        tensor([ 0.5000, -1.0000])
    """

    support = "positive; for a response with zeros, use <a loss such as Poisson>"

    def forward(self, eta: Tensor, y: Tensor) -> Tensor:
        return (self._curvature(eta, y) + eta).sum(-1)

    def gradient(self, eta: Tensor, y: Tensor) -> Tensor:
        return 1 - self._curvature(eta, y)

    def _supported(self, y: Tensor) -> Tensor:
        return y > 0

    def _curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return bounded_exp(y.log() - eta)

    def _prox(self, eta: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return -solve_exp(step - eta, step * y)

    def _best_fit(self, y: Tensor) -> Tensor:
        return y.log()
