import math
from functools import cached_property

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._mixture.families.base import Family
from fusiontorch._mixture.families.student_t import StudentT


class Normal(Family):
    """Normal noise."""

    name, elliptical = "gaussian", True

    @classmethod
    def widened(cls, rows: Rows) -> type[Family]:
        return StudentT

    @cached_property
    def residual(self) -> np.ndarray:
        return self.y - self.eta

    @cached_property
    def slope(self) -> np.ndarray:
        return self.residual * np.exp(-2 * self.log_scale)

    @cached_property
    def on_scale(self) -> np.ndarray:
        return self.slope * self.residual - 1

    @cached_property
    def log_density(self) -> np.ndarray:
        return -self.slope * self.residual / 2 - (self.log_scale + math.log(2 * math.pi) / 2)

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        return rng.normal(self.eta, np.exp(self.log_scale))
