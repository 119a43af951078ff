"""Mean shifts that absorb outliers (Chen, 2022, chapter 6), with Witten's rule for their λ."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from sklearn.cluster import KMeans

from fusiontorch import graphs, penalties
from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table
from fusiontorch._fitting.fit import Fit
from fusiontorch._fitting.regression import find_subgroups
from fusiontorch._proposals.published import unrefined
from fusiontorch._proposals.published.mbic import residuals
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._solve.path import Path
from fusiontorch._solve.solver import Solver
from fusiontorch._support.messages import message
from fusiontorch._support.operator import replaced
from fusiontorch._tuning import FIRST_SHIFTED, MAX_ITER, MINOR_SHARE, SHIFT_LAM_RATIO
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting import State, unfused


class Shifted(NamedTuple):
    """A fit, and each row's shift (n, q) at the λ that Witten's rule chose."""

    fit: Fit
    shifts: np.ndarray
    lam: float


def find_shifts(rows: Rows, settings: Settings, rng: np.random.RandomState) -> Shifted:
    """Subgroups as by default but without the minor ones, and then the outliers around them."""
    fit = _without_minor_groups(rows, replace(settings, refine=True), rng)
    fit, shifts, lam = _around(rows, fit) if settings.refine else _published(rows, fit, rng)
    note = message(
        "outliers", "{count} row(s) are outliers by Witten's rule.", count=shifts.any(1).sum()
    )
    return Shifted(replace(fit, notes=(note, *fit.notes)), shifts, lam)


def residual_sizes(rows: Rows, fit: Fit, labels: np.ndarray) -> np.ndarray:
    """Each row's distance from its group's fit, in the noise scales of that group and row."""
    left = _unexplained(rows, fit, labels)
    if fit.model.mixture.form.spreading:
        left = left / fit.model.mixture.stretch_at(fit.standard(rows))[:, None]
    return np.sqrt(np.einsum("nq,nql,nl->n", left, np.linalg.inv(fit.noise)[labels], left))


def witten_lam(sizes: np.ndarray) -> float:
    """The largest λ at which no unshifted residual is over three deviations above their mean."""
    ordered, counts = np.sort(sizes), np.arange(1, len(sizes) + 1)
    means = ordered.cumsum() / counts
    variances = (np.square(ordered).cumsum() - counts * means**2) / np.maximum(counts - 1, 1)
    passes = ordered <= (means + 3 * np.sqrt(variances.clip(0))) * (1 + 1e-9)
    return float(ordered[passes][-1])


def settle(
    rows: Rows, centres: np.ndarray, beta: np.ndarray, shifts: np.ndarray, lam: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """k-means: give each row to its nearest centre, and solve the `Problem` whose units are those
    groups, until no row moves. `lam` is that of the shifts, and None leaves them out.

    Returns the labels, the centres, B and the shifts.
    """
    problem = rows.to_problem(fusion=penalties.L1(0.0))
    shift = None if lam is None else Tangent(lam * problem.sample_weight[:, None], "group")
    problem = replaced(problem, shift=shift)
    scale, labels = unfused(problem, torch.from_numpy(beta)).scale, None
    centres = centres.astype(np.float64)
    for _ in range(MAX_ITER):
        nearest = _nearest(rows.y - rows.x @ beta - shifts, centres)
        if labels is not None and np.array_equal(nearest, labels):
            break
        labels, (filled, units) = nearest, np.unique(nearest, return_inverse=True)
        apart = graphs.from_edges(len(filled), [])
        problem = replaced(problem, units=torch.from_numpy(units), unit_names=filled, graph=apart)
        point = (torch.from_numpy(v) for v in (centres[filled, None], beta, shifts))
        solution = Solver().solve(problem, start=State(*point, scale))  # type: ignore[call-arg,arg-type]
        centres[filled], beta = solution.theta[:, 0].numpy(), solution.beta.numpy()
        shifts = shifts if solution.shift is None else solution.shift.numpy()
    return nearest, centres, beta, shifts


def _without_minor_groups(rows: Rows, settings: Settings, rng: np.random.RandomState) -> Fit:
    """Outliers that lie together would pass for a subgroup, so they lose their weight."""
    fit = find_subgroups(rows, replace(settings, n_groups=None), rng)
    sizes = np.bincount(fit.labels, rows.weight)
    major = np.array([size >= MINOR_SHARE * sizes[sizes >= size].mean() for size in sizes])
    if (settings.n_groups or 0) > major.sum():
        major = sizes >= np.sort(sizes)[-min(settings.n_groups or 0, len(sizes))]
    if major.all() and settings.n_groups in (None, len(sizes)):
        return fit
    weight = rows.weight * major[fit.labels]
    design = rows.with_columns(fit.columns).design
    if np.linalg.matrix_rank(design[weight > 0] - design[weight > 0][0]) < design.shape[1] - 1:
        weight = np.maximum(weight, 1e-6 * rows.weight)  # some slope has no other rows
    kept = rows.but(weight=weight)
    count = settings.n_groups or int(major.sum())
    fit = find_subgroups(kept, replace(settings, n_groups=count), rng)
    if settings.n_groups is None:  # the count was not the user's
        return replace(fit, notes=tuple(n for n in fit.notes if n.kind != "hidden groups"))
    return fit


def _unexplained(rows: Rows, fit: Fit, labels: np.ndarray) -> np.ndarray:
    """The residuals. A row at a limit has none if its fit lies beyond that."""
    left = residuals(rows, fit.theta[labels], fit.beta)
    return np.where(rows.censoring[:, None] * left < 0, 0.0, left)


def _around(rows: Rows, fit: Fit) -> Shifted:
    """With the fit held still, the best shifts are the prox of the residuals, in noise scales."""
    left = _unexplained(rows, fit, fit.labels)
    sizes = residual_sizes(rows, fit, fit.labels)
    measured = (rows.weight > 0) & (rows.censoring == 0)
    lam = max(witten_lam(sizes[measured]), 1.0)  # in an exact fit, rounding is no outlier
    beyond = penalties.L1(lam).prox(torch.from_numpy(sizes)[:, None]).numpy()
    return Shifted(fit, left * beyond / np.maximum(sizes, lam)[:, None], lam)


def _published(rows: Rows, default: Fit, rng: np.random.RandomState) -> Shifted:
    """Chen's k-means with shifts. The default fit lends its number of groups and its columns."""
    used = rows.weight > 0
    table = Table.of(rows.with_columns(default.columns).take(used))
    standard, y, x = table.rows, table.rows.y, table.rows.x
    first_beta = np.linalg.lstsq(x, y - y.mean(0))[0]
    left = y - y.mean(0) - x @ first_beta
    sizes = np.linalg.norm(left, axis=1)
    first_shifts = left * (sizes > np.quantile(sizes, 1 - FIRST_SHIFTED))[:, None]
    means = KMeans(len(default.theta), n_init=5, random_state=rng)
    first = means.fit(y - x @ first_beta - first_shifts).cluster_centers_, first_beta, first_shifts
    for lam in (sizes.max() + 1e-12) * SHIFT_LAM_RATIO ** np.arange(MAX_ITER):
        labels, centres, beta, shifts = settle(standard, *first, lam)
        inside = np.flatnonzero(~shifts.any(1))
        sizes = np.linalg.norm(y - centres[labels] - x @ beta, axis=1)[inside]
        if witten_lam(sizes) == sizes.max():
            break
    _, centres, beta, _ = settle(standard.take(inside), centres, beta, shifts[inside], None)
    centres = np.unique(centres[_nearest(y - x @ beta, centres)], axis=0)  # filled, and in order
    labels = _nearest(y - x @ beta, centres)
    model = unrefined.model_with(table, labels, centres[:, None], beta)
    chosen = Selection(model, labels, Path([]), default.scores)
    fit = Fit.of(table, chosen, default.columns, len(default.beta), default.route).extended(
        rows, used
    )
    all_shifts = np.zeros_like(rows.y)
    all_shifts[used] = shifts[table.position] * table.scaling.y_scale
    return Shifted(replace(fit, path=default.path), all_shifts, lam)


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.square(points[:, None] - centres).sum(2).argmin(1)
