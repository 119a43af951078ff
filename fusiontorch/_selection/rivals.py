"""One-group explanations that the mixture cannot express, and would mistake for subgroups."""

import math
from dataclasses import replace

import numpy as np

from fusiontorch._selection.criteria import bic
from fusiontorch._selection.mixture import Mixture, refine
from fusiontorch._selection.options import elaborate
from fusiontorch._selection.sample import Sample
from fusiontorch._selection.seeds import evenly_spread

_KNOTS = (5, 10)  # groups can patch what a stiff spline misses, so a supple one tries next
_FLAT_POWERS = (4, 8, 16)
_FLAT_CHARGE = 8.0  # twice the log prior odds against such noise, which is rare


def curve_explains(sample: Sample, grouped: Mixture) -> bool:
    """Whether one group on a smooth curve in x beats the groups, with or without that curve."""
    for knots in _KNOTS:
        terms = _bends(sample, knots)
        if not terms.size:
            return False
        if _beats(sample, terms, grouped):
            return True
    return False


def _beats(sample: Sample, terms: np.ndarray, grouped: Mixture) -> bool:
    curved, p = replace(sample, x=np.column_stack([sample.x, terms])), sample.x.shape[1]
    line = evenly_spread(curved, np.linalg.lstsq(curved.x, sample.y - sample.y.mean())[0], 1)
    slopes = np.pad(grouped.parameters.slopes, (0, curved.x.shape[1] - p))
    rival = bic(curved, elaborate(curved, refine(curved, line))[-1])
    with_curve = refine(curved, grouped.changed(slopes=slopes))
    return rival < min(bic(sample, grouped), bic(curved, with_curve))


def flat_top_bic(sample: Sample) -> float:
    """The criterion for one group whose noise is flatter than normal, such as uniform.

    The density is proportional to exp(−|r/s|^m), for the best of a few powers m.
    """
    design = np.column_stack([np.ones(sample.n), sample.x])
    residual = sample.y - design @ np.linalg.lstsq(design, sample.y)[0]
    count, best = sample.n, math.inf
    for power in _FLAT_POWERS:
        for _ in range(10):  # Newton's method on Σ|r|^m
            root = (residual / (np.abs(residual).max() + 1e-300)) ** (power // 2 - 1)
            step = np.linalg.lstsq(root[:, None] * design, root * residual)[0]
            residual = residual - design @ step / (power - 1)
        top = max(np.abs(residual).max(), sample.scale_floor)
        scale = top * (power * np.mean((residual / top) ** power)) ** (1 / power) + 1e-300
        cost = math.log(2 * scale) + math.lgamma(1 + 1 / power) + 1 / power  # −log-likelihood / n
        on_location = power**2 * math.gamma(2 - 1 / power) / math.gamma(1 / power) / scale**2
        narrowing = design.shape[1] * math.log1p(count * on_location) + 2 * math.log(count * power)
        best = min(best, 2 * count * cost + narrowing + _FLAT_CHARGE)
    return best


def _bends(sample: Sample, knots: int) -> np.ndarray:
    """Orthogonal spline terms for each column in which the pooled fit bends."""
    n, p = sample.x.shape
    response = np.clip(sample.y, *np.quantile(sample.y, [0.01, 0.99]))
    design = np.linalg.qr(np.column_stack([np.ones(n), sample.x]))[0]
    for column in sample.x.T:
        terms = _spline_terms(column, knots)
        basis, sizes, _ = np.linalg.svd(terms - design @ (design.T @ terms), full_matrices=False)
        basis = basis[:, sizes > 1e-6 * math.sqrt(n)]
        residual = response - design @ (design.T @ response)
        explained = np.square(basis.T @ residual).sum()
        pays = n * explained > (residual @ residual) * basis.shape[1] * math.log(n)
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
