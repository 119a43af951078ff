"""Data on which a regression would give a confident wrong answer."""

from collections.abc import Sequence

import numpy as np
import torch

from fusiontorch._data.rows import Rows
from fusiontorch._support import checks
from fusiontorch._support.callers import warn
from fusiontorch._support.messages import message

_FEW_EFFECTIVE = 0.2  # of the rows that have weight
_DOMINANT = 0.98  # of a column's sum of squares


def require_estimable(design: np.ndarray, names: Sequence[str], single_precision: bool) -> None:
    """Refuse a design (n, 1 + p) from which the slopes and the noise cannot both be estimated."""
    n, p = len(design), design.shape[1] - 1
    if n < max(3, p + 2):
        text = (
            f"<X and y have> {n} <sample(s)>, but an intercept, {p} slope(s) and the noise need at "
            f"least {max(3, p + 2)}. Add rows{' or drop columns' if p else ''}."
        )
        raise ValueError(message("too few rows", text))
    columns = torch.from_numpy(design)
    if single_precision:  # collinear up to its own rounding
        columns = columns.float()
    checks.require_independent(columns, ["the intercept", *names], cure="")


def check_responses(y: np.ndarray, design: np.ndarray, names: list[str], binary: bool) -> None:
    """A response without noise of its own would make ever thinner slices look like groups."""
    for column, name in zip(y.T, names, strict=True):
        values, subject = len(np.unique(column)), "<y>" if len(names) == 1 else "Response {name!r}"
        if values == 1 and len(names) > 1:
            text = f"{subject} is constant, so it has no noise to model. Drop it."
            raise ValueError(message("constant", text, name=name))
        if values == 2 and not binary:
            text = "takes only two values, so any subgroups will just sort the rows by outcome."
            warn(message("two values", f"{subject} {text}", name=name))
    if len(names) == 1 or len(y) < design.shape[1] + 2 * len(names):
        return
    terms = np.column_stack([design[:, 1:], y])
    spreads = terms.std(0)
    left = np.abs(np.linalg.qr((terms - terms.mean(0)) / spreads).R.diagonal()) / len(y) ** 0.5
    rounding = (np.array([_last_digit(column) for column in y.T]) / spreads[-len(names) :]).cumsum()
    for name, share, limit in zip(names, left[-len(names) :], rounding, strict=True):
        if share < np.clip(0.5 * limit, 1e-7, 1e-2):
            text = (
                "Response {name!r} follows from <the covariates|X> and the responses before it, so "
                "it has no noise of its own. Drop it."
            )
            raise ValueError(message("no noise", text, name=name))


def check_influence(rows: Rows, design: np.ndarray, names: Sequence[str]) -> None:
    """Warn where a few rows decide the fit. `design` has the rows with weight."""
    weight = rows.weight / rows.weight.max()
    if (effective := weight.sum() ** 2 / (weight @ weight)) < _FEW_EFFECTIVE * len(design):
        text = (
            f"<sample_weight> is so uneven that the {len(design)} rows count as {effective:.0f}, "
            "which may be too few to show the groups. Trim the largest weights."
        )
        warn(message("uneven weights", text))
    squares = np.square(design[:, 1:] - np.median(design[:, 1:], axis=0))
    for column, name in zip(squares.T, names, strict=False):
        if np.count_nonzero(column) >= 10 and column.max() > _DOMINANT * column.sum():
            text = (
                "<Row> {row} is so far out in {name} that it alone decides the slope. Correct the "
                "value, drop the row or transform the column."
            )
            row = np.flatnonzero(weight)[column.argmax()]
            warn(message("far row", text, row=row, name=name))


def _last_digit(column: np.ndarray) -> float:
    """The power of ten to which the values were rounded, or 0."""
    units = (10.0**-digits for digits in range(8))
    return next((u for u in units if np.abs(column / u - np.rint(column / u)).max() < 1e-6), 0.0)
