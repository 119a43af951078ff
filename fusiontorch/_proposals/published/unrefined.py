"""Answers that are solutions on a path, as in the papers."""

import math

import numpy as np
from sklearn.metrics import rand_score

from fusiontorch._data.table import Table
from fusiontorch._mixture.families import StudentT
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._proposals.paths import run_path
from fusiontorch._proposals.published.mbic import modified_bic, residuals
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.starts import given_metric, ridge_start
from fusiontorch._solve.path import Path
from fusiontorch._solve.solution import Solution
from fusiontorch._support.messages import message


def published_path(table: Table, settings: Settings, warm: bool) -> Path:
    """One path from the pooled start or, with varying slopes, from Chen's."""
    theta = ridge_start(table) if table.rows.z.shape[1] > 1 else None
    return run_path(table, settings, theta=theta, metric=given_metric(table, settings), warm=warm)


def mbic_along(table: Table, settings: Settings, path: Path, per_group: int) -> np.ndarray:
    """Each solution's modified BIC, with `per_group` parameters for each group.

    With a group for nearly every row the loss vanishes, so the papers stop at √n groups.
    """
    most = max(math.isqrt(table.n), int(path.n_groups.min()), settings.n_groups or 1)
    scores, metric = np.full(len(path), np.inf), given_metric(table, settings)
    for i, solution in enumerate(path):
        if solution.n_groups <= most:
            theta, beta = solution.theta.numpy(), solution.beta.numpy()
            common = int(np.count_nonzero(beta)) if settings.select_features else beta.size
            left = residuals(table.rows, theta, beta) @ metric
            scores[i] = modified_bic(
                table.rows, settings, left, solution.n_groups * per_group + common
            )
    return scores


def best_by_mbic(table: Table, settings: Settings, path: Path) -> Selection:
    """The published estimator of a regression."""
    scores = mbic_along(table, settings, path, path[0].theta[0].numel())
    best = min(_eligible(table, settings, path), key=scores.__getitem__)
    return as_selection(table, path[best], path, scores)


def closest_to(table: Table, settings: Settings, refined: Selection) -> Solution:
    """The solution on the refined answer's path that agrees with it best."""
    solutions = (refined.path[i] for i in _eligible(table, settings, refined.path))
    return max(solutions, key=lambda s: rand_score(refined.labels, s.labels.numpy()))


def as_selection(table: Table, solution: Solution, path: Path, scores: np.ndarray) -> Selection:
    """The solution as it stands, with a mixture around it for new rows."""
    labels, beta = solution.labels.numpy(), solution.beta.numpy()
    theta = solution.theta.numpy()[np.unique(labels, return_index=True)[1]]
    order = np.argsort(theta[:, 0, 0])
    labels = order.argsort()[labels]
    return Selection(model_with(table, labels, theta[order], beta), labels, path, scores)


def model_with(table: Table, labels: np.ndarray, theta: np.ndarray, beta: np.ndarray) -> Grouping:
    """The mixture with these coefficients, and noise that matches the typical residual."""
    sizes, left = np.bincount(labels, table.rows.weight), residuals(table.rows, theta[labels], beta)
    scales = np.maximum(1.4 * np.median(np.abs(left), axis=0), table.scale_floor)
    (count, d, q), gate = theta.shape, np.log(sizes)[:, None]
    parts = {"theta": theta.transpose(0, 2, 1), "beta": beta.T, "scale": np.log(scales)}
    return Grouping(Mixture.of(Form(StudentT, count, q, d, len(beta)), gate=gate, **parts))


def _eligible(table: Table, settings: Settings, path: Path) -> list[int]:
    counts, wanted = path.n_groups.numpy(), settings.n_groups
    if wanted is None:
        return np.flatnonzero(counts <= max(math.isqrt(table.n), counts.min())).tolist()
    if wanted not in counts:
        nearest = sorted(set(counts.tolist()), key=lambda count: abs(count - wanted))
        text = (
            "No solution on the path has <n_groups>={wanted}; the nearest have {nearest}. Use one "
            "of those, or refine=True."
        )
        raise ValueError(message("not on path", text, wanted=wanted, nearest=sorted(nearest[:3])))
    return np.flatnonzero(counts == wanted).tolist()
