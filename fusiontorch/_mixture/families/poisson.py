import math
from functools import cached_property

import numpy as np
from scipy import special

from fusiontorch import losses
from fusiontorch._data.rows import Rows
from fusiontorch._mixture.families.base import Counting, Family, bounded_exp


class Poisson(Counting):
    """Counts, with the log link."""

    name, loss = "poisson", losses.Poisson
    mean = staticmethod(bounded_exp)

    @classmethod
    def widened(cls, rows: Rows) -> type[Family]:
        from fusiontorch._mixture.families.negative_binomial import NegativeBinomial

        return NegativeBinomial

    @classmethod
    def level(cls, rows: Rows) -> float:
        exposure = math.log(rows.n) if rows.offset is None else special.logsumexp(rows.offset)
        return math.log(rows.y.sum() or 0.5) - exposure

    @cached_property
    def expected(self) -> np.ndarray:
        """The mean."""
        return self.mean(self.eta)

    @cached_property
    def log_density(self) -> np.ndarray:
        return self.y * self.eta - self.expected - special.gammaln(self.y + 1)

    @cached_property
    def slope(self) -> np.ndarray:
        return self.y - self.expected

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.expected

    @cached_property
    def deviation(self) -> np.ndarray:
        return np.log(self.y + 0.5) - self.eta

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        return rng.poisson(np.minimum(self.expected, 1e18)).astype(float)
