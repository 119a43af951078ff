"""Which of many common covariates matter."""

import math

import numpy as np

from fusiontorch._selection.contracts import Selection
from fusiontorch._selection.table import Rows, Table

_PATIENCE = 10  # columns that forward selection adds beyond its best score
_TAIL = 0.2  # 1/ν of the t noise by which far rows lose their say


def is_wide(n: int, p: int) -> bool:
    """Whether fitting every column would blur the groups, or cannot be done."""
    return p > n - 2 or (p >= 20 and p > n / 20)


def screen(rows: Rows) -> list[int]:
    """The columns that matter to a robust fit with one group."""
    support: list[int] = []
    middle = np.median(rows.y, axis=0)
    residual = rows.y - middle
    for _ in range(3):  # what counts as an outlier depends on what has been explained
        scale = 1.5 * np.median(np.abs(residual), axis=0) + 1e-3 * np.abs(residual).mean(0) + 1e-300
        weight = rows.weight / np.maximum(1.0, np.square(residual / scale).mean(1) / 4)
        support = _stepwise(rows.y - middle, rows.x, rows.z, weight, support)
        design, root = np.column_stack([rows.z, rows.x[:, support]]), np.sqrt(weight)[:, None]
        fit = np.linalg.lstsq(root * design, root * (rows.y - middle))[0]
        residual = rows.y - middle - design @ fit
    return support


def rescreen(x: np.ndarray, support: list[int], table: Table, chosen: Selection) -> list[int]:
    """The columns of x, in the table's row order, that matter within the chosen groups.

    The groups were noise to the first screen. Without them weaker effects show, and a column that
    only told the groups apart drops out. Each row's score, divided by the typical information of
    a row, is a working residual that allows for not knowing the row's group.
    """
    rows, model = table.rows, chosen.model
    members, gaps = model.memberships(rows).T, rows.y - rows.x @ model.beta - rows.z @ model.theta
    pulls = gaps @ np.linalg.inv(model.noise)
    lengths, q = np.einsum("knq,knq->kn", pulls, gaps), rows.y.shape[1]
    scores = np.einsum("kn,knq->nq", members * (1 + _TAIL * q) / (1 + _TAIL * lengths), pulls)
    information = (rows.weight * scores.T) @ scores / rows.weight.sum()
    slopes = model.beta + table.units.pooled[rows.z.shape[1] :] / table.units.y_scale
    working = rows.x @ slopes + scores @ np.linalg.pinv(information, hermitian=True)
    return _stepwise(working, x, rows.z, rows.weight, support)


def _stepwise(
    y: np.ndarray, x: np.ndarray, z: np.ndarray, weight: np.ndarray, start: list[int]
) -> list[int]:
    """Forward selection from `start` and then backward elimination, by an extended BIC."""
    (n, p), q, root = x.shape, y.shape[1], np.sqrt(weight)[:, None]
    basis = np.linalg.qr(root * z)[0]
    y, x = (values - basis @ (basis.T @ values) for values in (root * y, root * (x - x[0])))
    y, x = (values / (np.linalg.norm(values, axis=0) + 1e-300) for values in (y, x))
    size = weight.sum() ** 2 / (weight @ weight)
    charge = q * math.log(size) + max(0.0, 2 * math.log(p) - math.log(size) + 2)

    chosen, residual, rest = list[int](), y, x
    scores = [size * np.log(np.square(y).sum(0) + 1e-14).sum()]
    while len(chosen) < min(p, max(1, (n - z.shape[1]) // 3)):
        lengths, squares = np.square(rest).sum(0), np.square(residual).sum(0)
        gains = np.square(rest.T @ residual) / np.where(lengths > 1e-10, lengths, np.inf)[:, None]
        misfits = size * np.log(np.maximum(squares - gains, 0) + 1e-14).sum(1)
        column = start[len(chosen)] if len(chosen) < len(start) else int(misfits.argmin())
        if (
            lengths[column] <= 1e-10
            or len(chosen) > max(len(start), scores.index(min(scores))) + _PATIENCE
        ):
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
