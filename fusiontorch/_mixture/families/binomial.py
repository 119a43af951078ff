from functools import cached_property

import numpy as np
from scipy import special

from fusiontorch import losses
from fusiontorch._data.rows import Rows
from fusiontorch._mixture.families.base import FARTHEST_ETA, Counting, Family


class Binomial(Counting):
    """Successes among some trials, with the logit link. Without trials, a yes or a no."""

    name, loss = "logistic", losses.Logistic
    mean = staticmethod(special.expit)

    @classmethod
    def widened(cls, rows: Rows) -> type[Family]:
        from fusiontorch._mixture.families.beta_binomial import BetaBinomial

        return cls if rows.trials is None or rows.trials.max() <= 1 else BetaBinomial

    @classmethod
    def level(cls, rows: Rows) -> float:
        total = rows.n if rows.trials is None else rows.trials.sum()
        offset = 0.0 if rows.offset is None else rows.offset.mean()
        return float(special.logit((rows.y.sum() + 0.5) / (total + 1)) - offset)

    @property
    def trials(self) -> np.ndarray | float:
        """Each row's."""
        return 1.0 if self.rows.trials is None else self.rows.trials

    @cached_property
    def chances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a success and of a failure. Each keeps its digits when it is small."""
        against = np.exp(-self._logit)
        success = 1 / (1 + against)
        return success, against * success

    @cached_property
    def log_ways(self) -> np.ndarray | float:
        """The log of the binomial coefficient."""
        if self.rows.trials is None:
            return 0.0
        return -special.betaln(self.y + 1, self.trials - self.y + 1) - np.log1p(self.trials)

    @cached_property
    def log_density(self) -> np.ndarray:
        return self.trials * np.log(self.chances[1]) + self.y * self._logit + self.log_ways

    @cached_property
    def slope(self) -> np.ndarray:
        success, failure = self.chances
        return self.y * failure - (self.trials - self.y) * success

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.trials * self.chances[0] * self.chances[1]

    @cached_property
    def deviation(self) -> np.ndarray:
        return np.log((self.y + 0.5) / (self.trials - self.y + 0.5)) - self.eta

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        return rng.binomial(np.rint(self.trials).astype(np.int64), self.chances[0]).astype(float)

    @cached_property
    def _logit(self) -> np.ndarray:
        return self.eta.clip(-FARTHEST_ETA, FARTHEST_ETA)
