"""Normal noise and normal effects, whose integral has a closed form."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from fusiontorch._mixture.families.student_t import StudentT
from fusiontorch._mixture.families.unit_law import UnitLaw, log_volume, solved
from fusiontorch._tuning import NEGLIGIBLE


class UnitT(StudentT):
    """t noise whose tail is drawn once for each unit, so that some units are noisier than others
    (Pinheiro, Liu and Wu, 2001). `Elliptical` does its work.
    """

    name, elliptical = "unit t", True

    @classmethod
    def describe(cls, shape: np.ndarray, q: int) -> list[str]:
        uneven = f"normal, with a scale for each unit (t, {1 / shape[0]:.1f} degrees of freedom)"
        return [
            uneven if shape[0] >= NEGLIGIBLE else "close to normal",
            *super().describe(shape, q)[1:],
        ]


class Elliptical(UnitLaw):
    """A unit's responses are jointly t; or normal, if the family has no tail."""

    @cached_property
    def root(self) -> np.ndarray:
        return self.root_at(self._precision)

    @cached_property
    def effects(self) -> np.ndarray:
        return solved(self.root, self.totals(self.reach * self._left * self._precision))

    @cached_property
    def residual(self) -> np.ndarray:
        return self._left - self.shift

    @cached_property
    def deviation(self) -> np.ndarray:
        return self.residual

    @cached_property
    def unit_log_density(self) -> np.ndarray:
        steady, dims = self.log_scale.shape[-1] == 1, self._dims
        widths = self.log_scale * self.rows.unit_sizes if steady else self.totals(self.log_scale)
        height = log_volume(self.root) - widths
        if not len(self.shape):
            return height - (self._distance + dims * math.log(2 * math.pi)) / 2
        half = 0.5 / self.shape[0]
        constant = special.gammaln(half + dims / 2) - math.lgamma(half)
        constant -= dims / 2 * math.log(2 * math.pi * half)
        return height + constant - (half + dims / 2) * self._log_inflation

    @cached_property
    def trust(self) -> np.ndarray:
        tail = self.shape.sum()
        return (1 + tail * self._dims) / (1 + tail * self._distance)

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.rows.for_rows(self.trust * self._precision[..., :1]) * self._unevenness

    @cached_property
    def slope(self) -> np.ndarray:
        return self.curvature * self.residual

    @cached_property
    def on_scale(self) -> np.ndarray:
        return self.slope * self.residual + (self._leverage - 1)

    @cached_property
    def on_loadings(self) -> np.ndarray:
        return self.rows.for_rows(self.effects) * self.slope - self._gains

    @cached_property
    def on_shape(self) -> list[np.ndarray]:
        if not len(self.shape):
            return []
        half, dims = 0.5 / self.shape[0], self._dims
        of_constant = special.digamma(half) - special.digamma(half + dims / 2) + dims / 2 / half
        slope = half * (
            2 * half * (self._log_inflation + of_constant) - self.trust * self._distance
        )
        return [self.rows.for_rows(slope / self.rows.unit_sizes)]

    def squared_errors(self, eta: np.ndarray) -> np.ndarray:
        left = max(1 - float(np.mean(self._leverage)), NEGLIGIBLE)
        return self.rows.for_rows(self.trust) * np.square(self.y - eta - self.shift) / left

    def _draw_around(self, effects: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
        noise = self.shift_by(effects) + np.exp(self.log_scale) * rng.normal(size=self.eta.shape)
        for tail in self.shape:
            noise /= self.rows.for_rows(np.sqrt(tail * rng.chisquare(1 / tail, self.layout[1:])))
        return self.eta + noise

    @cached_property
    def _precision(self) -> np.ndarray:
        return np.exp(-2 * self.log_scale)

    @property
    def _unevenness(self) -> np.ndarray:
        return self._precision / self._precision[..., :1]

    @property
    def _left(self) -> np.ndarray:
        return self.y - self.eta

    @property
    def _dims(self) -> np.ndarray:
        return self.rows.unit_sizes - self.fixed

    @cached_property
    def _distance(self) -> np.ndarray:
        """Each unit's squared Mahalanobis distance."""
        of_noise = self.totals(np.square(self.residual) * self._precision)
        return of_noise + (self.prior * np.square(self.effects)).sum(0)

    @cached_property
    def _log_inflation(self) -> np.ndarray:
        return np.log1p(self.shape[0] * self._distance)

    @cached_property
    def _gains(self) -> np.ndarray:
        """How far each effect follows each row's response, (r, K, q, n)."""
        covariance = (self.root[:, None] * self.root).sum(2)
        return self.shift_by(covariance) * self._precision

    @property
    def _leverage(self) -> np.ndarray:
        return (self.reach * self._gains).sum(0)
