import math
from functools import cached_property

import numpy as np
from scipy import special

from fusiontorch import losses
from fusiontorch._data.rows import Rows
from fusiontorch._mixture.families.base import Family, bounded_exp


class Gamma(Family):
    """Positive amounts, with the log link. The scale is their coefficient of variation."""

    name, loss, linear = "gamma", losses.Gamma, False
    mean = staticmethod(bounded_exp)

    @classmethod
    def level(cls, rows: Rows) -> float:
        logs = np.log(rows.y) - (0 if rows.offset is None else rows.offset)
        return special.logsumexp(logs) - math.log(rows.n)

    @cached_property
    def size(self) -> np.ndarray:
        """The law's own shape parameter."""
        return np.exp(-2 * self.log_scale)

    @cached_property
    def deviation(self) -> np.ndarray:
        return np.log(self.y) - self.eta

    @cached_property
    def residual(self) -> np.ndarray:
        return bounded_exp(self.deviation) - 1

    @cached_property
    def log_density(self) -> np.ndarray:
        constant = self.size * (np.log(self.size) - 1) - special.gammaln(self.size)
        return constant + self.size * (self.deviation - self.residual) - np.log(self.y)

    @cached_property
    def slope(self) -> np.ndarray:
        return self.size * self.residual

    @cached_property
    def on_scale(self) -> np.ndarray:
        typical = np.log(self.size) - special.digamma(self.size)
        return 2 * self.size * (self.residual - self.deviation - typical)

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        return np.maximum(rng.gamma(self.size, self.mean(self.eta) / self.size), 1e-300)

    def squared_errors(self, eta: np.ndarray) -> np.ndarray:
        """The deviance, with its bias at the present scale taken out."""
        moved = self.but(eta=eta)
        return 2 * (moved.residual - moved.deviation) / (1 + 1 / (6 * self.size + 1))
