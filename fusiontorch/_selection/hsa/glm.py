"""One GLM by maximum likelihood, with a finite answer where that has none."""

from typing import NamedTuple

import numpy as np

from fusiontorch._selection.families import Family

_MAX_ITER = 100
_CERTAIN = 1e-11  # a curvature this small means that the fit is running off to infinity


class GLM(NamedTuple):
    """A fit. If the likelihood has no maximum, it is Firth's (1993) bias-reduced one."""

    coef: np.ndarray
    covariance: np.ndarray
    scale: float  # Pearson's estimate of the dispersion, or 1
    degrees: float  # of freedom of its tests; ∞ if there is no scale to estimate
    separated: bool
    converged: bool


def fit_glm(design: np.ndarray, y: np.ndarray, weight: np.ndarray, family: Family) -> GLM:
    """Fisher scoring. A direction that the rows leave open gets the coefficient 0."""
    coef, converged = _scoring(design, y, weight, family, firth=False)
    separated = not family.has_scale and not converged
    if separated:
        coef, converged = _scoring(design, y, weight, family, firth=True)
    slope, curvature = family.working(y, design @ coef, family.plain)
    scale, degrees = 1.0, np.inf
    if family.has_scale:
        degrees = max(1.0, weight.sum() - np.linalg.matrix_rank(design))
        scale = weight @ np.square(slope) / degrees
    inverse = np.linalg.pinv((weight * curvature * design.T) @ design, 1e-13, hermitian=True)
    return GLM(coef, scale * inverse, scale, degrees, separated, converged)


def _scoring(
    design: np.ndarray, y: np.ndarray, weight: np.ndarray, family: Family, firth: bool
) -> tuple[np.ndarray, bool]:
    coef = np.linalg.lstsq(design, np.full(len(y), family.start(y)))[0]
    for iteration in range(_MAX_ITER * (10 if firth or family.has_scale else 1)):
        eta = design @ coef
        slope, curvature = family.working(y, eta, family.plain)
        root = np.sqrt(weight * curvature + 1e-300)
        left, sizes, right = np.linalg.svd(root[:, None] * design, full_matrices=False)
        seen = sizes > 1e-10 * sizes[0]
        left, force = left[:, seen], weight * slope
        if firth:  # half the leverage, times the slope of the log curvature
            nudged = family.working(y, eta + 1e-6, family.plain)[1]
            force = (
                force
                + np.square(left).sum(1) * np.log((nudged + 1e-300) / (curvature + 1e-300)) / 2e-6
            )
        step = right[seen].T @ (right[seen] @ (design.T @ force) / sizes[seen] ** 2)
        move = np.abs(design @ step).max()
        # Firth's adjustment is not in the curvature, and full steps can swing about the answer.
        length = min(0.5 if firth else 1.0, family.longest_step / max(move, 1e-300))
        while (
            not firth
            and length * move > 0.1
            and _overshoots(y, weight, family, eta, design @ step * length)
        ):
            length /= 2
        coef = coef + step * length
        if move < 1e-9 * (1 + np.abs(eta).max()):
            blind = seen.sum() < np.linalg.matrix_rank(design)
            return coef, firth or not (blind or curvature.max() < _CERTAIN)
        if iteration > 40 and not firth and curvature.min() < _CERTAIN and move > 0.1:
            break
    return coef, False


def _overshoots(
    y: np.ndarray, weight: np.ndarray, family: Family, eta: np.ndarray, change: np.ndarray
) -> bool:
    """The log likelihood is concave, so its slopes halfway and at the end bound its gain."""
    slopes = sum(family.working(y, eta + share * change, family.plain)[0] for share in (0.5, 1))
    return bool((weight * change) @ slopes < 0)
