"""The map from the user's units to standard ones, in which the pooled fit is zero."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from fusiontorch._data.rows import Rows
from fusiontorch._data.spanning import Span
from fusiontorch._solve.problem import Problem
from fusiontorch._tuning import GRID, PLENTY_ROWS
from fusiontorch.splitting import unfused


@dataclass(frozen=True)
class Scaling:
    """Columns are centred and scaled. A measured y becomes the pooled fit's residual, in robust
    standard deviations. A count or an amount is kept, and the pooled level joins its offset.
    """

    centre: np.ndarray  # (d + p,): of the design's columns; 0 for the ones
    scale: np.ndarray  # (d + p,)
    pooled: np.ndarray  # (d + p, q): the pooled fit on the standardised columns
    y_scale: np.ndarray  # (q,)
    structure: np.ndarray  # (2, m): the centre and the scale of its columns
    keeps_y: bool = False

    @classmethod
    def of_columns(cls, rows: Rows, level: float = 0.0) -> Self:
        """The scaling that keeps y, whose typical η is `level`."""
        centre, scale = _moments(rows.design)
        pooled = np.zeros((len(scale), rows.y.shape[1]))
        centre[0], pooled[0] = 0.0, level
        return cls(centre, scale, pooled, np.ones(rows.y.shape[1]), _moments(rows.structure), True)

    @classmethod
    def of(cls, rows: Rows, y_scale: np.ndarray | None = None) -> Self:
        """That of a measured y. Given `y_scale`, no slopes are taken out, so zeros stay zeros."""
        scaling, y = cls.of_columns(rows), rows.y - (0 if rows.offset is None else rows.offset)
        pooled, middle = scaling.pooled, np.median(y, axis=0)
        pooled[0] = middle
        if y_scale is None:
            standard = ((rows.design - scaling.centre) / scaling.scale)[:, 1:]
            some = np.arange(0, rows.n, math.ceil(rows.n / PLENTY_ROWS))
            some = some if len(some) == rows.n else Span(standard).completed(some)
            fit = _robust_fit if not rows.censoring.any() else _least_squares
            fits = [
                fit(column, standard[some], rows.weight[some]) for column in (y - middle)[some].T
            ]
            pooled += np.column_stack([coefficients for coefficients, _ in fits])
            y_scale = np.array([spread for _, spread in fits])
        return replace(scaling, y_scale=y_scale, keeps_y=False)

    def anchored(self, d: int) -> Self:
        """Without centring the d columns of z, so that a shared intercept is the user's own."""
        centre, pooled = self.centre.copy(), self.pooled.copy()
        pooled[0] -= (centre[:d] / self.scale[:d]) @ pooled[:d]
        centre[:d] = 0.0
        return replace(self, centre=centre, pooled=pooled)

    def standardise(self, rows: Rows) -> Rows:
        """The rows in standard units."""
        design, d = (rows.design - self.centre) / self.scale, rows.z.shape[1]
        structure = rows.for_rows(rows.unit_means(rows.structure.T)).T
        structure = rounded((structure - self.structure[0]) / self.structure[1])
        known = design @ self.pooled + (0 if rows.offset is None else rows.offset)
        rows = rows.but(x=rounded(design[:, d:]), z=rounded(design[:, :d]), structure=structure)
        if self.keeps_y:
            return rows.but(offset=known if known.any() else None)
        limits = None if rows.limits is None else rounded((rows.limits - known) / self.y_scale)
        return rows.but(y=rounded((rows.y - known) / self.y_scale), offset=None, limits=limits)

    def restore(self, theta: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standard Θ (groups, d, q) and B (p, q), in the user's units."""
        d, scale = theta.shape[1], self.scale[:, None]
        theta = (self.pooled[:d] + self.y_scale * theta) / scale[:d]
        beta = (self.pooled[d:] + self.y_scale * beta) / scale[d:]
        theta[:, 0] -= self.centre[:d] @ theta + self.centre[d:] @ beta
        return theta, beta

    def restore_changes(self, changes: np.ndarray) -> np.ndarray:
        """Changes (..., d, q) in standard Θ, in the user's units."""
        d = changes.shape[-2]
        changes = changes * self.y_scale / self.scale[:d, None]
        changes[..., 0, :] -= self.centre[:d] @ changes
        return changes

    def restore_covariance(self, covariance: np.ndarray, n_groups: int, d: int) -> np.ndarray:
        """That of Θ and then B, flattened, in the user's units."""
        columns = np.r_[np.tile(np.arange(d), n_groups), np.arange(d, len(self.scale))]
        owners = np.r_[np.repeat(np.arange(n_groups), d), np.full(len(self.scale) - d, -1)]
        linear = np.eye(len(columns))
        for k in range(n_groups):
            linear[k * d] -= self.centre[columns] * np.isin(owners, (k, -1))
        linear = np.kron(linear / self.scale[columns], np.diag(self.y_scale))
        return linear @ covariance @ linear.T


def rounded(values: np.ndarray) -> np.ndarray:
    """Standard values, without the last digits in which the user's units would show."""
    return np.ascontiguousarray(np.rint(values / GRID) * GRID)


def whitening(covariance: np.ndarray) -> np.ndarray:
    """The symmetric W for which y·W has the identity as its covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(np.maximum(values, 1e-8 * values.max() + 1e-100)) @ vectors.T


def robust_spread(deviations: np.ndarray) -> np.ndarray:
    """The standard deviation of normal noise with the median size that these columns have."""
    return np.median(np.abs(deviations), axis=0) / special.ndtri(0.75)


def _robust_fit(y: np.ndarray, x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    """The intercept and the slopes for a y whose median is zero, and the residuals' spread."""
    if 0.5 < np.mean(y == 0) < 1:  # the robust fit is flat, and exact for most rows
        return np.zeros(1 + x.shape[1]), float(np.median(np.abs(y[y != 0])))
    if not x.shape[1] and (spread := float(robust_spread(y))) > 0.1 * y.std():
        return np.zeros(1), spread  # there is nothing to fit
    fit = unfused(Problem(y, x, sample_weight=weight))
    residual = fit.theta.numpy().ravel()
    level = np.median(residual)
    spread = float(robust_spread(residual - level))
    # If most rows fit exactly, the spread is that of the others.
    spread = spread if spread > 1e-2 * fit.scale.eta else fit.scale.eta
    return np.r_[level, fit.beta.numpy().ravel()], spread


def _least_squares(y: np.ndarray, x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    """The same for a y with a pile at a limit, to which a robust fit would cling."""
    design, root = np.column_stack([np.ones(len(y)), x]), np.sqrt(weight)
    coefficients = np.linalg.lstsq(root[:, None] * design, root * y)[0]
    return coefficients, max(float(np.abs(y - design @ coefficients).mean()), 1e-3 * y.std()) or 1.0


def _moments(columns: np.ndarray) -> np.ndarray:
    """The means and the standard deviations, with 1 for a constant column."""
    return np.array([columns.mean(0), np.where(np.ptp(columns, axis=0), columns.std(0), 1.0)])
