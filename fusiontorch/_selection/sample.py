"""The data in a canonical form, so that nothing downstream depends on units or row order."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from fusiontorch._problem import Problem
from fusiontorch.splitting import unfused

SMALLEST_GROUP = 3

_MAD_TO_SD = 1.4826
_GRID = 2.0**-30  # rounding to it removes the last-digit noise that a change of units leaves
_SMALLEST_SCALE = 1e-6
_FEW_VALUES = 10
_FAR = 10.0  # robust standard deviations
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill an interval most evenly


@dataclass(frozen=True)
class Units:
    """The map from the user's units to standard ones, in which the pooled fit is zero."""

    x_centre: np.ndarray  # (p,)
    x_scale: np.ndarray  # (p,)
    intercept: float  # of the pooled fit on the standardised x
    slopes: np.ndarray  # (p,), likewise
    y_scale: float

    def x(self, x: np.ndarray) -> np.ndarray:
        """Standardised covariates."""
        return _rounded((x - self.x_centre) / self.x_scale)

    def y(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The residual of the pooled fit, in robust standard deviations."""
        pooled = self.intercept + (x - self.x_centre) @ (self.slopes / self.x_scale)
        return _rounded((y - pooled) / self.y_scale)

    def coefficients(self, levels: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standard intercepts and slopes, in the user's units."""
        beta = (self.slopes + self.y_scale * slopes) / self.x_scale
        return self.intercept + self.y_scale * levels - self.x_centre @ beta, beta


@dataclass(frozen=True)
class Sample:
    """Standardised data, sorted by row."""

    x: np.ndarray  # (n, p)
    y: np.ndarray  # (n,)
    units: Units
    position: np.ndarray  # (n,): where each of the user's rows went, before any were left out
    step: float  # the unit to which y was rounded, or 0

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> Self:
        """Standardise x (n, p) and y (n,)."""
        order = np.lexsort([*x.T, y])
        x, y = x[order], y[order]
        x_centre, x_scale = x.mean(0), x.std(0)
        y_centre = np.median(y)
        pooled = unfused(Problem(y - y_centre, (x - x_centre) / x_scale))
        residual = pooled.theta.numpy().ravel()
        level = np.median(residual)
        spread = _MAD_TO_SD * np.median(np.abs(residual - level))
        # If most rows fit exactly, the spread is that of the others.
        y_scale = spread if spread > 1e-2 * pooled.scale.eta else pooled.scale.eta
        units = Units(x_centre, x_scale, y_centre + level, pooled.beta.numpy().ravel(), y_scale)
        step = float(_rounded(np.array([_recording_step(y) / y_scale]))[0])
        return cls(units.x(x), units.y(x, y), units, np.argsort(order), step)

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def scale_floor(self) -> float:
        """The narrowest noise that the response's precision can show."""
        return max(_SMALLEST_SCALE, 0.5 * self.step)

    def tensors(self, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
        """y and x, for a `Problem`."""
        return torch.from_numpy(self.y).to(device), torch.from_numpy(self.x).to(device)

    def without_strays(self) -> Self:
        """Without the rows that are far from the rest and from each other.

        They are too few to be a group, and even t noise would bend to reach them.
        """
        reach, ordered = 0.25 * np.abs(self.y), np.sort(self.y)
        company = ordered.searchsorted(self.y + reach) - ordered.searchsorted(self.y - reach)
        return self._only((np.abs(self.y) < _FAR) | (company >= SMALLEST_GROUP))

    def for_search(self) -> Self:
        """Without what looks like clusters but is not: strays, copied rows and rounding."""
        sample = self.without_strays()
        sample = sample._only(_originals(sample.x, sample.y))
        # Spreading each rounded value over its interval restores a density.
        dither = (np.arange(sample.n) * _GOLDEN_RATIO) % 1 - 0.5
        return replace(sample, y=sample.y + self.step * dither)

    def _only(self, keep: np.ndarray) -> Self:
        if keep.all() or keep.sum() < self.x.shape[1] + 3:
            return self
        return replace(self, x=self.x[keep], y=self.y[keep])


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.rint(values / _GRID) * _GRID)


def _recording_step(y: np.ndarray) -> float:
    """The unit to which the response was rounded, if that has left many ties."""
    levels = np.unique(y)
    if len(levels) < 3 or len(levels) > 0.5 * len(y):
        return 0.0
    steps = np.diff(levels)
    on_a_grid = np.median(steps) < 2.5 * steps.min()  # copies of continuous rows are not
    return float(steps.min()) if on_a_grid else 0.0


def _originals(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which rows are not mere copies. With discrete data, rows also coincide by chance."""
    repeats = np.r_[False, (np.diff(y) == 0) & (np.diff(x, axis=0) == 0).all(1)]
    firsts = np.flatnonzero(~repeats)
    if len(firsts) == len(y) or len(firsts) <= _FEW_VALUES:
        return np.ones(len(y), dtype=bool)
    if x.shape[1] and len(np.unique(x[firsts], axis=0)) >= 0.9 * len(firsts):
        return ~repeats
    return np.arange(len(y)) % np.gcd.reduce(np.diff(firsts, append=len(y))) == 0
