import math
from functools import cached_property

import numpy as np
from scipy import special

from fusiontorch._mixture.families.base import FARTHEST_ETA, Noise, Parameter
from fusiontorch._mixture.families.poisson import Poisson


class NegativeBinomial(Poisson):
    """Counts whose variance is μ + dispersion·μ². With no dispersion they are Poisson."""

    name = "negative_binomial"

    @classmethod
    def parameters(cls, n_groups: int, q: int) -> list[Parameter]:
        return [Parameter("dispersion", 0.0, 0.0, 1e3)]

    @classmethod
    def scatter(cls, scales: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return np.full((len(scales), 1, 1), shape[0])

    @classmethod
    def describe(cls, shape: np.ndarray, q: int) -> list[str]:
        return [f"variance μ + {shape[0]:.3g}·μ²"]

    @cached_property
    def inflation(self) -> np.ndarray:
        return 1 + self.shape[0] * self.expected

    @cached_property
    def log_inflation(self) -> np.ndarray:
        """Its logarithm."""
        return np.log1p(self.shape[0] * self.expected)

    @cached_property
    def log_density(self) -> np.ndarray:
        if self.shape[0] < 1e-15:
            return super().log_density
        y, size = self.y, 1 / self.shape[0]
        constant = self.rows.of_response(lambda y: -special.betaln(y + 1, size) - np.log(y + size))
        eta = np.minimum(self.eta, FARTHEST_ETA)  # as in the mean, or the density would rise again
        return constant + y * (eta - math.log(size)) - (y + size) * self.log_inflation

    @cached_property
    def slope(self) -> np.ndarray:
        return (self.y - self.expected) / self.inflation

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.expected / self.inflation

    @cached_property
    def on_shape(self) -> list[np.ndarray]:
        if self.shape[0] < 1e-5:  # the exact form would lose its digits, and this is its limit
            return [(np.square(self.slope) - self.y / np.square(self.inflation)) / 2]
        size = 1 / self.shape[0]
        rise = self.rows.of_response(lambda y: special.digamma(y + size) - special.digamma(size))
        return [size * (self.slope + size * (self.log_inflation - rise))]

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        dispersion = max(self.shape[0], 1e-15)
        rates = rng.gamma(1 / dispersion, dispersion * self.expected)
        return rng.poisson(np.minimum(rates, 1e18)).astype(float)

    def noise_at(self, eta: np.ndarray, counts: np.ndarray, floor: np.ndarray, own: bool) -> Noise:
        """By the moments, with each row weighted by its present precision."""
        old, mean = self.shape[0], self.mean(eta)
        weight = counts[:, None] / np.square(1 + old * mean)
        excess = np.vdot(weight, np.square(self.y - mean) - self.y)
        dispersion = np.clip([excess / (np.vdot(weight, mean**2) + 1e-300)], 0.0, 2 * old + 1)
        return super().noise_at(eta, counts, floor, own)._replace(shape=dispersion)
