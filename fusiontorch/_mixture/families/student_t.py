import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from fusiontorch._mixture.families.base import Family, Noise, Parameter
from fusiontorch._tuning import LIGHTEST_TAIL, NEGLIGIBLE, USUAL_TAIL


class StudentT(Family):
    """t noise with 1/tail degrees of freedom. Each response has its own outliers."""

    name = "t"

    @classmethod
    def parameters(cls, n_groups: int, q: int) -> list[Parameter]:
        return [Parameter("tail", USUAL_TAIL, LIGHTEST_TAIL, 1.0)]

    @classmethod
    def describe(cls, shape: np.ndarray, q: int) -> list[str]:
        heavy = f"t, {1 / shape[0]:.1f} degrees of freedom"
        law = "close to normal" if shape[0] < NEGLIGIBLE else heavy
        return [law, "independent between responses"] if q > 1 else [law]

    @property
    def tail(self) -> float:
        """1/ν."""
        return float(self.shape[0])

    @property
    def dims(self) -> int | np.ndarray:
        """How many responses share one draw of the tail."""
        return 1

    @cached_property
    def residual(self) -> np.ndarray:
        return self._where_seen(self.y - self.eta)

    @cached_property
    def gain(self) -> np.ndarray:
        """One over the scale."""
        return np.exp(-self.log_scale)

    @cached_property
    def squares(self) -> np.ndarray:
        """Of the residuals, in scales."""
        return np.square(self.residual * self.gain)

    @cached_property
    def inflation(self) -> np.ndarray:
        """The density is a power of this."""
        return 1 + self.tail * self.squares

    @cached_property
    def log_inflation(self) -> np.ndarray:
        """Its logarithm."""
        return np.log(self.inflation)

    @cached_property
    def precision(self) -> np.ndarray:
        """A row's expected precision, which is near 1 unless it is an outlier."""
        return (1 + self.tail * self.dims) / self.inflation

    @property
    def log_height(self) -> np.ndarray:
        """The log density at the centre."""
        return self._log_constant - self.log_scale

    @cached_property
    def log_density(self) -> np.ndarray:
        return self._where_seen(
            self.log_height - (1 / self.tail + self.dims) / 2 * self.log_inflation
        )

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.precision * np.square(self.gain)

    @cached_property
    def slope(self) -> np.ndarray:
        return self.curvature * self.residual

    @cached_property
    def on_scale(self) -> np.ndarray:
        return self.slope * self.residual - 1

    @cached_property
    def on_tail(self) -> np.ndarray:
        """The log density's derivative in the tail."""
        far = 1 - 1 / self.inflation
        return self._where_seen(_on_tail(self.tail, self.dims, far, self.log_inflation))

    @cached_property
    def on_shape(self) -> list[np.ndarray]:
        return [self.on_tail]

    def log_beyond(self, side: np.ndarray) -> np.ndarray:
        """The log probability of a response above y where `side` is 1, and below where it is −1."""
        outer = self._share_of_side() * 2 * special.stdtr(1 / self.tail, -np.sqrt(self.squares))
        return np.log(np.where(side * self.residual > 0, outer, 1 - outer) + 1e-300)

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        return self.eta + np.exp(self.log_scale) * rng.standard_t(1 / self.tail, self.eta.shape)

    def squared_errors(self, eta: np.ndarray) -> np.ndarray:
        squares = self.precision * np.square(self.y - eta)
        missing = self.rows.missing
        return squares if missing is None else np.where(missing.T, self.gain**-2, squares)

    def noise_at(self, eta: np.ndarray, counts: np.ndarray, floor: np.ndarray, own: bool) -> Noise:
        noise = super().noise_at(eta, counts, floor, own)
        return noise._replace(shape=np.r_[self._better_tail(counts), self.shape[1:]])

    @property
    def _log_constant(self) -> float | np.ndarray:
        half, dims = 0.5 / self.tail, self.dims
        ratio = special.gammaln(half + dims / 2) - math.lgamma(half)
        return ratio - dims / 2 * math.log(2 * math.pi * half)

    def _where_seen(self, values: np.ndarray) -> np.ndarray:
        """Values for each response, with zero where it is missing."""
        apart = self.rows.missing is not None and values.shape[1] == len(self.y)
        return values * ~self.rows.missing.T if apart else values  # type: ignore[union-attr]

    def _share_of_side(self) -> np.ndarray | float:
        """The probability of the side of η on which y lies."""
        return 0.5

    def _better_tail(self, counts: np.ndarray) -> float:
        """A Newton step in log(tail), of at most 1. One response leaves that to the climb."""
        if len(self.y) == 1:
            return self.tail
        near, shares = 1 / self.inflation, counts[:, None]
        if np.ndim(self.dims):  # rows with gaps differ in their dimension
            total: Callable[..., Any] = partial(np.einsum, "kqn,kqn->n")
        else:
            total, shares = np.vdot, np.broadcast_to(shares, near.shape)
        whole, lost = total(shares, self._where_seen(np.ones_like(near))), 1 - near
        logs, far, bend = (total(shares, v) for v in (self.log_inflation, lost, lost * near))
        # `far` and `bend` are the derivatives of `logs` and `far` in log(tail).
        here, there = (
            np.sum(tail * _on_tail(tail, self.dims, far + h * bend, logs + h * far, whole))
            for h, tail in ((0.0, self.tail), (1e-4, self.tail * math.exp(1e-4)))
        )
        step = 1e-4 * here / max(here - there, 1e-15)
        return min(max(self.tail * math.exp(min(max(step, -1.0), 1.0)), LIGHTEST_TAIL), 1.0)


def _on_tail(
    tail: float, dims: int | np.ndarray, far: np.ndarray, logs: np.ndarray, mass: Any = 1.0
) -> np.ndarray:
    """`logs` is the log of the inflation and `far` one less its inverse; or their sums over rows
    of that `mass`.
    """
    half = 0.5 / tail
    of_constant = special.digamma(half) - special.digamma(half + dims / 2) + dims * tail
    return 2 * half**2 * (logs - (1 + tail * dims) * far + mass * of_constant)
