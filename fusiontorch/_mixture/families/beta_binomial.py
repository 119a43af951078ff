from functools import cached_property

import numpy as np
from scipy import special

from fusiontorch._mixture.families.base import Noise, Parameter
from fusiontorch._mixture.families.binomial import Binomial

_LEAST = 1e-6  # dispersion; below it the differences of log-gammas lose their digits


class BetaBinomial(Binomial):
    """Each row has its own chance, from a beta law whose two sizes add up to 1/dispersion."""

    name = "beta_binomial"

    @classmethod
    def parameters(cls, n_groups: int, q: int) -> list[Parameter]:
        return [Parameter("dispersion", _LEAST, _LEAST, 1e3)]

    @classmethod
    def scatter(cls, scales: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return np.full((len(scales), 1, 1), shape[0] / (1 + shape[0]))

    @classmethod
    def describe(cls, shape: np.ndarray, q: int) -> list[str]:
        return [f"a row's trials have correlation {shape[0] / (1 + shape[0]):.3g}"]

    @cached_property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the beta law."""
        return self.chances[0] / self.shape[0], self.chances[1] / self.shape[0]

    @cached_property
    def log_density(self) -> np.ndarray:
        (a, b), size, gamma = self.sizes, 1 / self.shape[0], special.gammaln
        constant = self.log_ways - gamma(size + self.trials) + gamma(size)
        return constant + gamma(a + self.y) - gamma(a) + gamma(b + self.trials - self.y) - gamma(b)

    @cached_property
    def rises(self) -> tuple[np.ndarray, np.ndarray]:
        """The log density's derivatives in the log sizes, but for the part in their sum."""
        (a, b), psi = self.sizes, special.digamma
        return a * (psi(a + self.y) - psi(a)), b * (psi(b + self.trials - self.y) - psi(b))

    @cached_property
    def slope(self) -> np.ndarray:
        return self.rises[0] * self.chances[1] - self.rises[1] * self.chances[0]

    @cached_property
    def inflation(self) -> np.ndarray | float:
        return (1 + self.shape[0] * self.trials) / (1 + self.shape[0])

    @cached_property
    def curvature(self) -> np.ndarray:
        return super().curvature / self.inflation

    @cached_property
    def on_shape(self) -> list[np.ndarray]:
        size = 1 / self.shape[0]
        whole = size * (special.digamma(size + self.trials) - special.digamma(size))
        return [size * (whole - self.rises[0] - self.rises[1])]

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        chances = rng.beta(*self.sizes)
        return rng.binomial(np.rint(self.trials).astype(np.int64), chances).astype(float)

    def noise_at(self, eta: np.ndarray, counts: np.ndarray, floor: np.ndarray, own: bool) -> Noise:
        """By the moments, with each row weighted by its present precision."""
        plain = Binomial(self.rows, eta, self.log_scale, self.shape[:0])
        weight = counts[:, None] * (self.trials - 1) / np.square(self.inflation)
        excess = np.vdot(weight, np.square(plain.slope) - plain.curvature)
        share = excess / (np.vdot(weight, (self.trials - 1) * plain.curvature) + 1e-300)
        correlation = np.clip([share], _LEAST, 0.5)
        noise = super().noise_at(eta, counts, floor, own)
        return noise._replace(shape=correlation / (1 - correlation))
