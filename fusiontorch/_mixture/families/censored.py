from functools import cached_property

import numpy as np

from fusiontorch._mixture.families.base import Family, Noise
from fusiontorch._mixture.families.student_t import StudentT


class Censored(Family):
    """Another law, for rows with limits. A row at a limit has the probability of passing it."""

    def __init__(self, inner: Family) -> None:
        super().__init__(inner.rows, inner.eta, inner.log_scale, inner.shape)
        assert isinstance(inner, StudentT), "a law needs `log_beyond` to be censored"
        self.inner, (self.places, rows) = inner, inner.rows.at_limits
        log_scale = np.broadcast_to(inner.log_scale, inner.eta.shape)[..., self.places]
        self.at_limit = type(inner)(rows, inner.eta[..., self.places], log_scale, inner.shape)
        self.side = inner.rows.censoring[self.places]

    @cached_property
    def log_beyond(self) -> np.ndarray:
        """For the censored rows."""
        return self.at_limit.log_beyond(self.side)

    @cached_property
    def hazard(self) -> np.ndarray:
        """Its derivative in η."""
        return self.side * np.exp(self.at_limit.log_density - self.log_beyond)

    @cached_property
    def log_density(self) -> np.ndarray:
        return self._spliced(self.inner.log_density, self.log_beyond)

    @cached_property
    def slope(self) -> np.ndarray:
        return self._spliced(self.inner.slope, self.hazard)

    @cached_property
    def on_scale(self) -> np.ndarray:
        return self._spliced(self.inner.on_scale, self.hazard * self.at_limit.residual)

    @cached_property
    def on_shape(self) -> list[np.ndarray]:
        nudged = (self.at_limit.but(shape=self.shape + h) for h in 1e-7 * np.eye(len(self.shape)))
        slopes = ((law.log_beyond(self.side) - self.log_beyond) / 1e-7 for law in nudged)
        return list(map(self._spliced, self.inner.on_shape, slopes))

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.inner.curvature

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        return self.inner.draw(rng)

    def noise_at(self, eta: np.ndarray, counts: np.ndarray, floor: np.ndarray, own: bool) -> Noise:
        """From the rows whose y is known, which is good enough for a start."""
        return self.inner.noise_at(eta, counts * (self.rows.censoring == 0) + 1e-12, floor, own)

    def _spliced(self, of_all: np.ndarray, of_censored: np.ndarray) -> np.ndarray:
        values = of_all.copy()
        values[..., self.places] = of_censored
        return values
