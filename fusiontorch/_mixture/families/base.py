"""What the engine asks of a response's law."""

import math
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from fusiontorch import losses
from fusiontorch._data.rows import Rows
from fusiontorch._tuning import NOISE_PRECISION

FARTHEST_ETA = 200.0


class Parameter(NamedTuple):
    """A parameter of a law's shape, with the precision of a normal prior around zero."""

    name: str
    start: float
    low: float = -math.inf
    high: float = math.inf
    precision: float = 0.0


class Noise(NamedTuple):
    """The parameters of a mixture's noise, apart from any trend in its scale."""

    scale: np.ndarray  # (q,): the log of each response's
    spreads: np.ndarray  # (K,): what each group adds to that
    shape: np.ndarray


class Family:
    """A law for y. An instance is the law of each of n rows in each of K groups.

    A subclass needs a `name`, `log_density` and `draw`. Unless it gives the derivatives too, they
    come from differences. Arrays are (K, q, n), or broadcast to that.

    Args:
        rows: the data.
        eta: the linear predictor.
        log_scale: of the noise; zero if the law has no scale.
        shape: the values of the `parameters`.
    """

    name: ClassVar[str]
    loss: ClassVar[type[losses.Loss]] = losses.Squared  # of the paths; it knows y's support
    linear: ClassVar[bool] = True  # whether y is η plus noise, so that y may be standardised
    discrete: ClassVar[bool] = False  # whether y counts events; then the law has no scale
    elliptical: ClassVar[bool] = False  # whether a unit's effects integrate out in closed form
    absorbs_scales: ClassVar[bool] = False  # whether the shape makes the scales redundant

    def __init__(
        self, rows: Rows, eta: np.ndarray, log_scale: np.ndarray, shape: np.ndarray
    ) -> None:
        self.rows, self.y = rows, rows.transposed[0]
        self.eta, self.log_scale, self.shape = eta, log_scale, shape

    @classmethod
    def parameters(cls, n_groups: int, q: int) -> list[Parameter]:
        """Those of the shape."""
        return []

    @classmethod
    def for_groups(cls, shape: np.ndarray, q: int, groups: np.ndarray) -> np.ndarray:
        """The shape of a mixture whose groups copy those listed."""
        return shape

    @classmethod
    def of(cls, rows: Rows, eta: np.ndarray, dispersion: float = 1.0) -> Self:
        """The GLM of one response, for one η (n,) or several (k, n)."""
        shape = np.array([parameter.start for parameter in cls.parameters(1, 1)])
        log_scale = np.full((1, 1, 1), math.log(dispersion) / 2)
        return cls(rows, eta.reshape(-1, 1, rows.n), log_scale, shape)

    @classmethod
    def widened(cls, rows: Rows) -> type["Family"]:
        """The law that also allows for more spread, so that this need not pass for groups."""
        return cls

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        """The inverse link."""
        return eta

    @classmethod
    def level(cls, rows: Rows) -> float:
        """A finite intercept for a model without covariates."""
        return float(np.mean(rows.y if rows.offset is None else rows.y - rows.offset))

    @classmethod
    def median(cls, shape: np.ndarray) -> float:
        """How many scales the reported fit lies above η."""
        return 0.0

    @classmethod
    def scatter(cls, scales: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """Each group's scatter matrix (K, q, q) or its dispersion, from its scales (K, q)."""
        return np.square(scales)[:, :, None] * np.eye(scales.shape[1])

    @classmethod
    def describe(cls, shape: np.ndarray, q: int) -> list[str]:
        """The shape, in words."""
        return []

    @cached_property
    def log_density(self) -> np.ndarray:
        """Of each response; or (K, 1, n), of all together."""
        raise NotImplementedError

    @cached_property
    def unit_log_density(self) -> np.ndarray:
        """Of all the rows of each unit."""
        return self.rows.unit_totals(self.log_density)

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        """New responses."""
        raise NotImplementedError

    @cached_property
    def slope(self) -> np.ndarray:
        """The log density's derivative in η."""
        nudge = 1e-5 * np.exp(self.log_scale)
        up, down = (self.but(eta=self.eta + sign * nudge).log_density for sign in (1, -1))
        return (up - down) / (2 * nudge)

    @cached_property
    def on_scale(self) -> np.ndarray:
        """Its derivative in the log scale."""
        up, down = (self.but(log_scale=self.log_scale + h).log_density for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    @cached_property
    def on_shape(self) -> list[np.ndarray]:
        """Its derivative in each parameter of the shape."""
        nudges = 1e-7 * np.eye(len(self.shape))
        nudged = (self.but(shape=self.shape + nudge).log_density for nudge in nudges)
        return [(density - self.log_density) / 1e-7 for density in nudged]

    def shape_scores(self, counts: np.ndarray) -> np.ndarray:
        """Those derivatives for each row, (parameters, n), with the groups weighted by `counts`."""
        scores = [np.einsum("kn,kqn->n", counts, part) for part in self.on_shape]
        return np.vstack(scores) if scores else np.empty((0, self.rows.n))

    @cached_property
    def curvature(self) -> np.ndarray:
        """A positive weight with which least squares on the `residual` climbs the density."""
        return np.exp(-2 * self.log_scale) + 0 * self.eta

    @cached_property
    def residual(self) -> np.ndarray:
        """The working residual: about how far η would have to move to fit y."""
        return self.slope / self.curvature

    @cached_property
    def deviation(self) -> np.ndarray:
        """y less η, on η's own scale."""
        return self.y - self.eta

    def squared_errors(self, eta: np.ndarray) -> np.ndarray:
        """Values whose mean estimates the squared scale, if η moves to `eta`."""
        return np.square(self.y - eta)

    def noise_at(self, eta: np.ndarray, counts: np.ndarray, floor: np.ndarray, own: bool) -> Noise:
        """A step towards the noise that suits `eta`, for rows that are in the groups by `counts`.

        No scale falls below `floor`. Unless the groups have their `own`, they share one.
        """
        sums, sizes = np.einsum("kn,kqn->kq", counts, self.squared_errors(eta)), counts.sum(1)
        pooled = np.maximum(sums.sum(0) / sizes.sum(), floor**2)
        spreads = own * shrunk_spreads((sums / pooled).mean(1), sizes)
        return Noise(np.log(pooled) / 2, spreads, self.shape)

    def but(self, **changes: np.ndarray) -> Self:
        """The law with other parameters."""
        own = {"eta": self.eta, "log_scale": self.log_scale, "shape": self.shape}
        return type(self)(self.rows, **own | changes)


class Counting(Family):
    """The law of a number of events. Its spread follows from its mean and its shape."""

    linear, discrete = False, True

    @cached_property
    def inflation(self) -> np.ndarray | float:
        """The variance, over what it would be if the events were independent."""
        return 1.0

    def noise_at(self, eta: np.ndarray, counts: np.ndarray, floor: np.ndarray, own: bool) -> Noise:
        return Noise(np.zeros(1), np.zeros(len(eta)), self.shape)


def shrunk_spreads(relative: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each group's log scale, from its sum of squares in pooled units, drawn towards zero.

    The shrinking is on the log scale, so that a tight group of many rows can stay tight.
    """
    trust = 2 * sizes / (2 * sizes + NOISE_PRECISION)
    return trust * np.log((relative + 0.2) / (sizes + 0.2)) / 2


def bounded_exp(eta: np.ndarray) -> np.ndarray:
    """exp(η), whose square is still finite and positive."""
    return np.exp(eta.clip(-FARTHEST_ETA, FARTHEST_ETA))
