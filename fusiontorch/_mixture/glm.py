"""One GLM by maximum likelihood, with a finite answer where that has none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._mixture.families import Family
from fusiontorch._tuning import LONGEST_STEP, MAX_ITER

# The log density's slope and its curvature, at each row's η less its offset.
_Working = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class GLM(NamedTuple):
    """A fit. If the likelihood has no maximum, it is Firth's (1993) bias-reduced one."""

    coef: np.ndarray
    covariance: np.ndarray
    sandwich: np.ndarray  # a covariance that holds whatever the spread of the responses
    scale: float  # Pearson's estimate of the dispersion
    degrees: float  # of freedom of that estimate
    separated: bool
    converged: bool


def fit_glm(
    design: np.ndarray, rows: Rows, family: type[Family], shape: np.ndarray | None = None
) -> GLM:
    """Fisher scoring, with the family's `shape` held still. What the rows leave open is 0."""
    weight, offset = rows.weight, 0.0 if rows.offset is None else rows.offset[:, 0]

    def working(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law = family.of(rows, eta + offset)
        law = law if shape is None else law.but(shape=shape)
        return law.slope[0, 0], law.curvature[0, 0]

    start = np.linalg.lstsq(design, np.full(rows.n, family.level(rows)))[0]
    longest = np.inf if family.linear else LONGEST_STEP
    coef, converged = _scoring(design, weight, working, start, longest, firth=False)
    if separated := family.discrete and not converged:
        coef, converged = _scoring(design, weight, working, start, longest, firth=True)
    slope, curvature = working(design @ coef)
    degrees = max(1.0, weight.sum() - np.linalg.matrix_rank(design))
    scale = float(weight @ (np.square(slope) / (curvature + 1e-300))) / degrees
    inverse = np.linalg.pinv((weight * curvature * design.T) @ design, 1e-13, hermitian=True)
    # Each residual is as large as it would be with its own row left out (MacKinnon and White).
    pulls = design @ inverse
    leverages = weight * curvature * np.einsum("nc,nc->n", pulls, design)
    pulls *= (weight * slope / np.maximum(1 - leverages, 0.1))[:, None]
    covariance = inverse if family.discrete else scale * inverse
    return GLM(coef, covariance, pulls.T @ pulls, scale, degrees, separated, converged)


def _scoring(
    design: np.ndarray,
    weight: np.ndarray,
    working: _Working,
    coef: np.ndarray,
    longest: float,
    firth: bool,
) -> tuple[np.ndarray, bool]:
    certain = 1e-11  # a curvature this small means that the fit is running off to infinity
    for iteration in range(MAX_ITER):
        eta = design @ coef
        slope, curvature = working(eta)
        root = np.sqrt(weight * curvature + 1e-300)
        left, sizes, right = np.linalg.svd(root[:, None] * design, full_matrices=False)
        seen = sizes > 1e-10 * sizes[0]
        left, force = left[:, seen], weight * slope
        if firth:  # half the leverage, times the slope of the log curvature
            growth = np.log((working(eta + 1e-6)[1] + 1e-300) / (curvature + 1e-300)) / 1e-6
            force = force + np.square(left).sum(1) * growth / 2
        step = right[seen].T @ (right[seen] @ (design.T @ force) / sizes[seen] ** 2)
        change = design @ step
        move = np.abs(change).max()
        # Firth's adjustment is not in the curvature, and full steps can swing about the answer.
        length = min(0.5 if firth else 1.0, longest * (1 + iteration / 2) / max(move, 1e-300))
        while (
            not firth and length * move > 0.1 and _overshoots(weight, working, eta, length * change)
        ):
            length /= 2
        coef = coef + step * length
        if move < 1e-9 * (1 + np.abs(eta).max()):
            blind = seen.sum() < np.linalg.matrix_rank(design)
            return coef, firth or not (blind or curvature.max() < certain)
        if iteration > 40 and not firth and curvature.min() < certain and move > 0.1:
            break
    return coef, False


def _overshoots(weight: np.ndarray, working: _Working, eta: np.ndarray, change: np.ndarray) -> bool:
    """The log likelihood is concave, so its slopes halfway and at the end bound its gain."""
    return bool((weight * change) @ (working(eta + change / 2)[0] + working(eta + change)[0]) < 0)
