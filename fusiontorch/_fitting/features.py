"""Which of many common covariates matter."""

import math

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table
from fusiontorch._fitting.searching import scope_for, table_for
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.search import Search
from fusiontorch._proposals.settings import Settings
from fusiontorch._tuning import HANDFUL, USUAL_TAIL


def is_wide(n: int, p: int) -> bool:
    """Whether fitting every column would blur the groups, or cannot be done."""
    return p > n - 2 or p >= max(2 * HANDFUL, n // (2 * HANDFUL) + 1)


def screen(rows: Rows, settings: Settings) -> list[int]:
    """The columns that matter to a fit with one group.

    A row's weight, as an outlier or in a GLM, depends on what has been explained. So the fit and
    the columns take turns.
    """
    tried: list[list[int]] = [[]]
    while True:
        table = table_for(rows.with_columns(tried[-1]), settings)
        single = Search(table, scope_for(table, settings), np.random.RandomState(0)).pooled
        support = rescreen(rows.x, tried[-1], table, single.mixture)
        if support in tried or len(tried) > HANDFUL:
            return support
        tried.append(support)


def rescreen(x: np.ndarray, support: list[int], table: Table, mixture: Mixture) -> list[int]:
    """The columns of x that matter within the mixture's groups. The table has those in `support`.

    Once the groups are no longer noise, weaker effects show, and a column that only told the groups
    apart drops out. Each row's score, over its information, is a working residual that allows for
    not knowing the row's group.
    """
    rows, form, shape = table.rows, mixture.form, mixture.parts.shape
    if form.family.linear and len(shape):  # a far row may yet be explained by another column
        mixture = mixture.but(shape=np.r_[max(shape[0], USUAL_TAIL), shape[1:]])
    here = Expectation(mixture, rows)
    members = here.memberships[:, None]
    scores, information = (members * here.law.slope).sum(0).T, np.ones(rows.n)
    if form.family.discrete:
        information = (members * here.law.curvature).sum((0, 1)) + 1e-10
    spread = (rows.weight / information * scores.T) @ scores / table.size
    working = rows.x @ (mixture.beta + table.pooled[form.d :])
    working += scores @ np.linalg.pinv(spread, hermitian=True) / information[:, None]
    columns, z = x[table.position.argsort()], rows.z
    if form.unit_intercept:
        working += (members * here.unit_law.shift).sum(0).T
        working, columns, z = (_whitened(here, values) for values in (working, columns, z))
    return _stepwise(working, columns, z, rows.weight * information, table.size, support)


def _whitened(here: Expectation, columns: np.ndarray) -> np.ndarray:
    """Less the part of each unit's means that its own intercept takes up, as in GLS."""
    rows, law = here.rows, here.unit_law
    kept = law.prior[0] * law.root[0, 0]  # the share of the intercept's spread that the rows leave
    taken = 1 - (rows.unit_means(here.memberships) * kept.mean(1)).sum(0)
    return columns - rows.for_rows(taken * rows.unit_means(columns.T)).T


def _stepwise(
    y: np.ndarray, x: np.ndarray, z: np.ndarray, weight: np.ndarray, size: float, start: list[int]
) -> list[int]:
    """Forward selection from `start` and then backward elimination, by an extended BIC."""
    (n, p), q, root = x.shape, y.shape[1], np.sqrt(weight)[:, None]
    basis = np.linalg.qr(root * z)[0]
    y, x = (values - basis @ (basis.T @ values) for values in (root * y, root * (x - x[0])))
    y, x = (values / (np.linalg.norm(values, axis=0) + 1e-300) for values in (y, x))
    charge = q * math.log(size) + max(0.0, 2 * math.log(p) - math.log(size) + 2)

    chosen, residual, rest = list[int](), y, x
    scores = [size * np.log(np.square(y).sum(0) + 1e-14).sum()]
    while len(chosen) < min(p, max(1, (n - z.shape[1]) // 3)):
        lengths, squares = np.square(rest).sum(0), np.square(residual).sum(0)
        gains = np.square(rest.T @ residual) / np.where(lengths > 1e-10, lengths, np.inf)[:, None]
        misfits = size * np.log(np.maximum(squares - gains, 0) + 1e-14).sum(1)
        column = start[len(chosen)] if len(chosen) < len(start) else int(misfits.argmin())
        beyond_best = len(chosen) - max(len(start), scores.index(min(scores)))
        if lengths[column] <= 1e-10 or beyond_best > HANDFUL:
            break
        chosen.append(column)
        unit = rest[:, [column]] / math.sqrt(lengths[column])
        residual, rest = residual - unit @ (unit.T @ residual), rest - unit @ (unit.T @ rest)
        scores.append(misfits[column] + len(chosen) * charge)
    return _prune(y, x, chosen, size, charge)


def _prune(
    y: np.ndarray, x: np.ndarray, chosen: list[int], size: float, charge: float
) -> list[int]:
    """Drop the least useful column until none is left, and return the best set on the way."""
    best, least = [], size * np.log(np.square(y).sum(0) + 1e-14).sum()
    while chosen:
        inverse = np.linalg.inv(x[:, chosen].T @ x[:, chosen])
        slopes = inverse @ (x[:, chosen].T @ y)
        squares = np.square(y - x[:, chosen] @ slopes).sum(0) + 1e-14
        # Each column takes a larger share of what is left when few degrees of freedom remain.
        crowding = size / max(size - len(chosen), 1.0)
        if (score := size * np.log(squares).sum() + len(chosen) * charge * crowding) < least:
            best, least = sorted(chosen), score
        losses = np.log(squares + np.square(slopes) / inverse.diagonal()[:, None]).sum(1)
        chosen = [column for i, column in enumerate(chosen) if i != losses.argmin()]
    return best
