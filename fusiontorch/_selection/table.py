"""The data in a canonical form, so that nothing downstream depends on units or row order."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from fusiontorch._problem import Problem
from fusiontorch._selection.spanning import Span
from fusiontorch.splitting import unfused

SMALLEST_GROUP = 3

_MAD_TO_SD = 1.4826
_GRID = 2.0**-30  # rounding to it removes the last-digit noise that a change of units leaves
_SMALLEST_SCALE = 1e-6
_FEW_VALUES = 10
_POOLED_ROWS = 50_000  # are plenty to set the units
_FAR = 10.0  # robust standard deviations


class Rows(NamedTuple):
    """y_i = z_iᵀΘ + x_iᵀB + noise, where Θ depends on the group."""

    y: np.ndarray  # (n, q)
    x: np.ndarray  # (n, p)
    z: np.ndarray  # (n, d); the first column is ones
    weight: np.ndarray  # (n,)
    structure: np.ndarray  # (n, m): variables that may decide the group, but not y within it

    @classmethod
    def of(cls, y: np.ndarray, x: np.ndarray, z: np.ndarray) -> "Rows":
        """With equal weights, and no structure."""
        return cls(y, x, z, np.ones(len(y)), np.empty((len(y), 0)))

    @classmethod
    def of_points(cls, points: np.ndarray) -> "Rows":
        """Responses with no covariates, and equal weights."""
        return cls.of(points, np.empty((len(points), 0)), np.ones((len(points), 1)))

    @property
    def covariates(self) -> np.ndarray:
        """x, and z without its ones."""
        return np.column_stack([self.x, self.z[:, 1:]])

    @property
    def two_valued(self) -> np.ndarray:
        """Which columns of z are a yes or a no, (d,)."""
        low, high = self.z.min(0), self.z.max(0)
        return (low < high) & ((self.z == low) | (self.z == high)).all(0)

    def only(self, rows: np.ndarray) -> "Rows":
        """The rows that an index or a mask picks."""
        return Rows(*(field[rows] for field in self))


@dataclass(frozen=True)
class Units:
    """The map from the user's units to standard ones, in which the pooled fit is zero."""

    centre: np.ndarray  # (d + p,): of the columns of [z, x]; 0 for the ones
    scale: np.ndarray  # (d + p,)
    pooled: np.ndarray  # (d + p, q): the pooled fit on the standardised columns
    y_scale: np.ndarray  # (q,)
    structure: np.ndarray  # (2, m): the centre and the scale of its columns
    keeps_y: bool = False

    @classmethod
    def of_columns(cls, rows: Rows) -> Self:
        """Units that leave y as it is, as a GLM needs."""
        centre, scale = _moments(np.column_stack([rows.z, rows.x]))
        centre[0], q = 0.0, rows.y.shape[1]
        return cls(
            centre, scale, np.zeros((len(scale), q)), np.ones(q), _moments(rows.structure), True
        )

    @classmethod
    def of(cls, rows: Rows, y_scale: np.ndarray | None = None) -> Self:
        """Robust units. Given `y_scale`, no slopes are taken out, so their zeros stay zeros."""
        units, middle = cls.of_columns(rows), np.median(rows.y, axis=0)
        pooled, spreads = units.pooled, []
        pooled[0] = middle
        if y_scale is not None:
            return replace(units, y_scale=y_scale, keeps_y=False)
        standard = ((np.column_stack([rows.z, rows.x]) - units.centre) / units.scale)[:, 1:]
        some = np.arange(0, len(standard), math.ceil(len(standard) / _POOLED_ROWS))
        if len(some) < len(standard):
            some = Span(standard).completed(some)
        for j, column in enumerate((rows.y[some] - middle).T):
            if 0.5 < np.mean(column == 0) < 1:  # the robust fit is flat, and exact for most rows
                spreads.append(np.median(np.abs(column[column != 0])))
                continue
            fit = unfused(Problem(column, standard[some], sample_weight=rows.weight[some]))
            residual = fit.theta.numpy().ravel()
            level = np.median(residual)
            spread = _MAD_TO_SD * np.median(np.abs(residual - level))
            # If most rows fit exactly, the spread is that of the others.
            spreads.append(spread if spread > 1e-2 * fit.scale.eta else fit.scale.eta)
            pooled[:, j] += np.r_[level, fit.beta.numpy().ravel()]
        return replace(units, y_scale=np.array(spreads), keeps_y=False)

    def standardise(self, rows: Rows) -> Rows:
        """Scaled columns, and the pooled fit's residuals in robust standard deviations."""
        design, d = (np.column_stack([rows.z, rows.x]) - self.centre) / self.scale, rows.z.shape[1]
        y = rows.y if self.keeps_y else _rounded((rows.y - design @ self.pooled) / self.y_scale)
        structure = _rounded((rows.structure - self.structure[0]) / self.structure[1])
        return Rows(y, _rounded(design[:, d:]), _rounded(design[:, :d]), rows.weight, structure)

    def restore(self, theta: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standard Θ (groups, d, q) and B (p, q), in the user's units."""
        d, scale = theta.shape[1], self.scale[:, None]
        theta = (self.pooled[:d] + self.y_scale * theta) / scale[:d]
        beta = (self.pooled[d:] + self.y_scale * beta) / scale[d:]
        theta[:, 0] -= self.centre[:d] @ theta + self.centre[d:] @ beta
        return theta, beta

    def restore_covariance(self, covariance: np.ndarray, n_groups: int, d: int) -> np.ndarray:
        """That of Θ and then B, flattened, in the user's units."""
        columns = np.r_[np.tile(np.arange(d), n_groups), np.arange(d, len(self.scale))]
        owners = np.r_[np.repeat(np.arange(n_groups), d), np.full(len(self.scale) - d, -1)]
        linear = np.eye(len(columns))
        for k in range(n_groups):
            linear[k * d] -= self.centre[columns] * np.isin(owners, (k, -1))
        linear = np.kron(linear / self.scale[columns], np.diag(self.y_scale))
        return linear @ covariance @ linear.T


@dataclass(frozen=True)
class Table:
    """Standardised rows, sorted. The weights add up to their effective number (Kish, 1965)."""

    rows: Rows
    units: Units
    position: np.ndarray  # (n,): where each of the user's rows went, before any were left out
    steps: np.ndarray  # (q,): the unit to which each response was rounded, or 0

    @classmethod
    def of(cls, rows: Rows, units_of: Callable[[Rows], Units] = Units.of) -> Self:
        """Standardise rows whose weights are positive."""
        order = rows.y[:, 0].argsort()
        if not np.diff(rows.y[order, 0]).all():
            order = np.lexsort(
                [rows.weight, *rows.structure.T, *rows.covariates.T, *rows.y.T[::-1]]
            )
        rows = _with_effective_weights(rows.only(order))
        units = units_of(rows)
        steps = _rounded(_recording_steps(rows.y) / units.y_scale)
        return cls(units.standardise(rows), units, np.argsort(order), steps)

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.rows.y)

    @property
    def scale_floor(self) -> np.ndarray:
        """The narrowest noise that each response's precision can show."""
        return np.maximum(_SMALLEST_SCALE, 0.5 * self.steps)

    def part(self, rows: Rows) -> Self:
        """The table of some of its rows."""
        return replace(self, rows=_with_effective_weights(rows))

    def without_strays(self) -> Self:
        """Without the rows that are far from the rest and from each other.

        They are too few to be a group, and even t noise would bend to reach them.
        """
        y, keep = self.rows.y, np.ones(self.n, dtype=bool)
        far = np.abs(y).max(1) >= _FAR
        if far.any():
            outer = np.abs(y).max(1) >= 0.75 * _FAR  # no other row can be near enough
            gaps = KDTree(y[outer]).query(y[far], [SMALLEST_GROUP], p=np.inf)[0][:, 0]
            keep[far] = gaps <= 0.25 * np.abs(y[far]).max(1)
        return self._only(keep)

    def for_search(self) -> Self:
        """Without what looks like clusters but is not: strays, copied rows and rounding."""
        table = self.without_strays()
        table = table._only(_originals(table.rows))
        # Spreading each rounded value over its interval restores a density.
        y = table.rows.y + self.steps * _dither(*table.rows.y.shape)
        return replace(table, rows=table.rows._replace(y=y))

    def _only(self, keep: np.ndarray) -> Self:
        if keep.all() or keep.sum() < len(self.units.scale) + 2:
            return self
        return replace(self, rows=self.rows.only(keep))


def _with_effective_weights(rows: Rows) -> Rows:
    weight = rows.weight / rows.weight.max()
    return rows._replace(weight=weight * weight.sum() / (weight @ weight))


def _moments(columns: np.ndarray) -> np.ndarray:
    """The means and the standard deviations, with 1 for a constant column."""
    return np.array([columns.mean(0), np.where(np.ptp(columns, axis=0), columns.std(0), 1.0)])


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.rint(values / _GRID) * _GRID)


def _dither(n: int, q: int) -> np.ndarray:
    """Multiples of the golden ratio fill an interval most evenly; other columns get shuffled."""
    even = (np.arange(n) * (1 + 5**0.5) / 2) % 1 - 0.5
    rng = np.random.default_rng(0)
    return np.column_stack([even, *(rng.permutation(even) for _ in range(q - 1))])


def _recording_steps(y: np.ndarray) -> np.ndarray:
    """The unit to which each response was rounded, if that has left many ties."""
    steps = np.zeros(y.shape[1])
    if y.shape[1] > 1 and len(np.unique(y, axis=0)) <= _FEW_VALUES:  # points, not a grid
        return steps
    for j, column in enumerate(y.T):
        gaps = np.diff(np.unique(column))
        # Alone, two values are two groups. Beside other responses, they are a yes and a no.
        tied = (y.shape[1] == 1) < len(gaps) <= 0.5 * len(y) - 1
        if tied and np.median(gaps) < 2.5 * gaps.min():  # copies of continuous rows are on no grid
            steps[j] = gaps.min()
    return steps


def _originals(rows: Rows) -> np.ndarray:
    """Which rows are not mere copies. With discrete data, rows also coincide by chance."""
    n, others = len(rows.y), np.column_stack([rows.covariates, rows.y[:, 1:]])
    repeats = np.r_[False, (np.diff(rows.y[:, 0]) == 0) & (np.diff(others, axis=0) == 0).all(1)]
    firsts = np.flatnonzero(~repeats)
    if len(firsts) == n or len(firsts) <= _FEW_VALUES:
        return np.ones(n, dtype=bool)
    if others.shape[1] and len(np.unique(others[firsts], axis=0)) >= 0.9 * len(firsts):
        return ~repeats
    return np.arange(n) % np.gcd.reduce(np.diff(firsts, append=n)) == 0
