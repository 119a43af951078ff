"""Losses that depend only on the Euclidean norm of the residual."""

from torch import Tensor

from fusiontorch._kernels.reference import norm, rescale
from fusiontorch.losses._base import Loss


class RadialLoss(Loss):
    """A loss ρ(‖y − η‖₂), given by ρ, the weight ρ′(t)/t and the prox of ρ."""

    def _value(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def _weight(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def _shrink(self, t: Tensor, step: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, eta: Tensor, y: Tensor) -> Tensor:
        return self._value(norm(eta - y))[..., 0]

    def gradient(self, eta: Tensor, y: Tensor) -> Tensor:
        error = eta - y
        return self._weight(norm(error)) * error

    def weight(self, eta: Tensor, y: Tensor) -> Tensor:
        return self._weight(norm(eta - y))[..., 0]

    def _prox(self, eta: Tensor, y: Tensor, step: Tensor) -> Tensor:
        error = eta - y
        radius = norm(error)
        return y + rescale(error, radius, self._shrink(radius, step))

    def _best_fit(self, y: Tensor) -> Tensor:
        return y
