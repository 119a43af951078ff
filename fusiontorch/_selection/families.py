"""The GLM families, in the terms that refinement and refitting need."""

import math
from typing import ClassVar

import numpy as np
from scipy import special

from fusiontorch import losses

_WIDEST_ETA = 200.0  # keeps squares of means finite


class Family:
    """The Gaussian family, and the base of the others. Arguments broadcast."""

    loss: ClassVar[type[losses.Loss]] = losses.Squared
    has_scale: ClassVar[bool] = True  # whether a refit estimates the dispersion
    longest_step: ClassVar[float] = math.inf  # in η, beyond which Newton's method may overshoot

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link."""
        return eta

    def start(self, y: np.ndarray) -> float:
        """A finite η for a typical row."""
        return float(y.mean())

    def working(
        self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log density's slope in η, and its expected curvature."""
        return (y - eta) / dispersion, np.ones_like(eta) / dispersion

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray | float
    ) -> np.ndarray:
        """Of y."""
        return -0.5 * (np.square(y - eta) / dispersion + np.log(2 * math.pi * dispersion))

    def dispersion(
        self, y: np.ndarray, eta: np.ndarray, counts: np.ndarray, old: float = 1.0
    ) -> float:
        """The likeliest for rows with weights `counts`, or a step from `old` towards it."""
        return max(_average(np.square(y - eta), counts), 1e-12)

    @property
    def plain(self) -> float:
        """The dispersion at which `working` is that of the loss."""
        return 1.0


class Logistic(Family):
    """Yes or no, or a proportion."""

    loss, has_scale, longest_step = losses.Logistic, False, 5.0

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def start(self, y: np.ndarray) -> float:
        return float(special.logit((y.sum() + 0.5) / (y.size + 1)))

    def working(
        self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        mean = special.expit(eta)
        return y - mean, mean * special.expit(-eta)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray | float
    ) -> np.ndarray:
        return y * eta - np.logaddexp(0, eta)

    def dispersion(
        self, y: np.ndarray, eta: np.ndarray, counts: np.ndarray, old: float = 1.0
    ) -> float:
        return 1.0


class Poisson(Family):
    """Counts. The variance is μ + dispersion·μ², so that extra spread need not pass for groups."""

    loss, has_scale, longest_step = losses.Poisson, False, 2.0

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta.clip(-_WIDEST_ETA, _WIDEST_ETA))

    def start(self, y: np.ndarray) -> float:
        return math.log(y.mean() or 0.5 / y.size)

    def working(
        self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        return (y - mean) / (1 + dispersion * mean), mean / (1 + dispersion * mean)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray | float
    ) -> np.ndarray:
        size = 1 / max(np.max(dispersion), 1e-8)  # the groups share it
        constant = -special.betaln(y + 1, size) - np.log(y + size) - y * math.log(size)
        return constant + y * eta - (y + size) * np.log1p(self.mean(eta) / size)

    def dispersion(
        self, y: np.ndarray, eta: np.ndarray, counts: np.ndarray, old: float = 1.0
    ) -> float:
        mean = self.mean(eta)
        weight = counts / np.square(1 + old * mean)
        excess = np.sum(weight * (np.square(y - mean) - y)) / (np.sum(weight * mean**2) + 1e-300)
        return float(np.clip(excess, 0.0, 2 * old + 1))

    @property
    def plain(self) -> float:
        return 0.0


class Gamma(Family):
    """Positive amounts, with the log link."""

    loss, longest_step = losses.Gamma, 2.0

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta.clip(-_WIDEST_ETA, _WIDEST_ETA))

    def start(self, y: np.ndarray) -> float:
        return math.log(y.mean())

    def working(
        self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        return (y / self.mean(eta) - 1) / dispersion, np.ones_like(eta) / dispersion

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray | float
    ) -> np.ndarray:
        shape, ratio = 1 / dispersion, y / self.mean(eta)
        return shape * (np.log(shape * ratio) - ratio) - special.gammaln(shape) - np.log(y)

    def dispersion(
        self, y: np.ndarray, eta: np.ndarray, counts: np.ndarray, old: float = 1.0
    ) -> float:
        ratio = y / self.mean(eta)
        gap = max(_average(ratio - 1 - np.log(ratio), counts), 1e-10)
        return 12 * gap / (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap))  # within 2% of the root


FAMILIES = {"gaussian": Family(), "logistic": Logistic(), "poisson": Poisson(), "gamma": Gamma()}


def _average(values: np.ndarray, counts: np.ndarray) -> float:
    return float(np.sum(counts * values) / (np.sum(counts) + 1e-300))
