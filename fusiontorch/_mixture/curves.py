"""Spline terms for the bends that a linear model overlooks, and would mistake for subgroups."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusiontorch._data.table import Table
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._support.splines import knots_of, spline_terms
from fusiontorch._tuning import HANDFUL


class Bends(NamedTuple):
    """A table with more columns in x, and the names of the covariates whose curves they draw."""

    table: Table
    names: list[str]


def bends(table: Table, here: Expectation) -> Iterator[Bends]:
    """Curves in the covariates along which the mixture's residuals bend.

    Groups can patch what a stiff spline misses, so a supple one comes next.
    """
    rows, members = table.rows, here.memberships[:, None]
    # A robust weight would hide the very rows that a curve explains.
    weights = members * (here.law.curvature if here.form.family.discrete else 1.0)
    total = weights.sum(0) + 1e-300
    root = np.sqrt(total[0] * rows.weight)[:, None]
    residual = root * ((weights * here.law.residual).sum(0) / total).T
    residual = residual.clip(*np.quantile(residual, [0.01, 0.99], axis=0))
    for knots in (HANDFUL // 2, HANDFUL):
        found = dict(_useful(rows.covariates, root, residual, knots))
        if not found:
            return
        plain, terms = rows.design.shape[1], np.column_stack([rows.design, *found.values()])
        added = np.linalg.qr(terms)[0][:, plain:] * math.sqrt(rows.n)
        names = [repr(rows.names[c]) if rows.names else "X" for c in found]
        yield Bends(table.but(x=np.column_stack([rows.x, added])), names)


def _useful(
    x: np.ndarray, root: np.ndarray, residual: np.ndarray, knots: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Each column whose spline pays the BIC's charge, with its terms."""
    n = len(x)
    design = np.linalg.qr(root * np.column_stack([np.ones(n), x]))[0]
    for c, column in enumerate(x.T):
        terms = spline_terms(column, knots_of(column, knots))
        fresh = root * terms - design @ (design.T @ (root * terms))
        basis, sizes, mixes = np.linalg.svd(fresh, full_matrices=False)
        seen = sizes > 1e-6 * np.linalg.norm(root)
        basis, left = basis[:, seen], residual - design @ (design.T @ residual)
        explained, total = np.square(basis.T @ left).sum(0), np.square(left).sum(0)
        pays = (n * explained > total * basis.shape[1] * math.log(n)).any()
        if pays and design.shape[1] + basis.shape[1] <= n / 4:
            design = np.column_stack([design, basis])
            yield c, terms @ mixes[seen].T
