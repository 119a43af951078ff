import math
from functools import cached_property

import numpy as np
from scipy import special

from fusiontorch._mixture.families.base import Parameter
from fusiontorch._mixture.families.student_t import StudentT
from fusiontorch._tuning import NOISE_LIMIT, NOISE_PRECISION


class SkewedT(StudentT):
    """Two halves of t noise. The scale is times e^skew above η, and e^−skew below."""

    name = "skewed t"

    @classmethod
    def parameters(cls, n_groups: int, q: int) -> list[Parameter]:
        precision = NOISE_PRECISION if n_groups > 1 else 1.0  # alone, a sharp edge is plausible
        skew = Parameter("skew", 0.0, -NOISE_LIMIT, NOISE_LIMIT, precision)
        return [*super().parameters(n_groups, q), skew]

    @classmethod
    def median(cls, shape: np.ndarray) -> float:
        tail, skew = shape
        wide = math.exp(abs(skew))
        return math.copysign(wide, skew) * special.stdtrit(1 / tail, 1 - (1 + wide**-2) / 4)

    @classmethod
    def describe(cls, shape: np.ndarray, q: int) -> list[str]:
        return [*super().describe(shape, q), f"skewed to the {'right' if shape[1] > 0 else 'left'}"]

    @cached_property
    def side(self) -> np.ndarray:
        """1 above η, and −1 below."""
        return np.copysign(1.0, self.residual)

    @cached_property
    def gain(self) -> np.ndarray:
        skew = self.shape[1]
        return np.exp(-self.log_scale) * (math.cosh(skew) - math.sinh(skew) * self.side)

    @property
    def log_height(self) -> np.ndarray:
        return super().log_height - math.log(math.cosh(self.shape[1]))

    @cached_property
    def on_shape(self) -> list[np.ndarray]:
        return [self.on_tail, self.side * (self.on_scale + 1) - math.tanh(self.shape[1])]

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        skew, sizes = self.shape[1], np.abs(super().draw(rng) - self.eta)
        above = rng.random_sample(sizes.shape) < special.expit(2 * skew)
        return self.eta + sizes * np.where(above, math.exp(skew), -math.exp(-skew))

    def _share_of_side(self) -> np.ndarray:
        return (1 + math.tanh(self.shape[1]) * self.side) / 2
