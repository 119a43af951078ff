"""Spline terms for the bends that a linear model overlooks, and would mistake for subgroups."""

import math
from collections.abc import Iterator

import numpy as np

_KNOTS = (5, 10)  # groups can patch what a stiff spline misses, so a supple one tries next


def bends(x: np.ndarray, y: np.ndarray) -> Iterator[np.ndarray]:
    """Ever suppler orthogonal terms for the columns of x in which the pooled fit of y bends."""
    for knots in _KNOTS:
        terms = _bends(x, y, knots)
        if not terms.size:
            return
        yield terms


def _bends(x: np.ndarray, y: np.ndarray, knots: int) -> np.ndarray:
    n, p = x.shape
    response = np.clip(y, *np.quantile(y, [0.01, 0.99], axis=0))
    design = np.linalg.qr(np.column_stack([np.ones(n), x]))[0]
    for column in x.T:
        terms = _spline_terms(column, knots)
        basis, sizes, _ = np.linalg.svd(terms - design @ (design.T @ terms), full_matrices=False)
        basis = basis[:, sizes > 1e-6 * math.sqrt(n)]
        residual = response - design @ (design.T @ response)
        explained, total = np.square(basis.T @ residual).sum(0), np.square(residual).sum(0)
        pays = (n * explained > total * basis.shape[1] * math.log(n)).any()
        if pays and design.shape[1] + basis.shape[1] <= n / 4:
            design = np.column_stack([design, basis])
    return design[:, p + 1 :] * math.sqrt(n)


def _spline_terms(x: np.ndarray, count: int) -> np.ndarray:
    """The nonlinear terms of a natural cubic spline."""
    knots = np.unique(np.quantile(x, np.linspace(0.25 / count, 1 - 0.25 / count, count)))
    if len(knots) < 3:
        return np.zeros((len(x), 1))
    cubes = np.clip(x[:, None] - knots, 0, None) ** 3
    ramps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return ramps[:, :-1] - ramps[:, -1:]
