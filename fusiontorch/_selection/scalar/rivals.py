"""One-group explanations that the mixture cannot express, and would mistake for subgroups."""

import math
from dataclasses import replace

import numpy as np

from fusiontorch._selection.curves import bends
from fusiontorch._selection.scalar.criteria import bic
from fusiontorch._selection.scalar.mixture import Mixture, refine
from fusiontorch._selection.scalar.options import elaborate
from fusiontorch._selection.scalar.sample import Sample
from fusiontorch._selection.scalar.seeds import evenly_spread

_FLAT_POWERS = (4, 8, 16)
_FLAT_CHARGE = 8.0  # twice the log prior odds against such noise, which is rare


def curve_explains(sample: Sample, grouped: Mixture) -> bool:
    """Whether one group on a smooth curve in x beats the groups, with or without that curve."""
    return any(_beats(sample, terms, grouped) for terms in bends(sample.x, sample.y[:, None]))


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
    weight, count, best = sample.weight, sample.weight.sum(), math.inf
    for power in _FLAT_POWERS:
        for _ in range(10):  # Newton's method on Σ|r|^m
            root = (residual / (np.abs(residual).max() + 1e-300)) ** (power // 2 - 1)
            root *= np.sqrt(weight)
            step = np.linalg.lstsq(root[:, None] * design, root * residual)[0]
            residual = residual - design @ step / (power - 1)
        top = max(np.abs(residual).max(), sample.scale_floor)
        scale = top * (power * (weight @ (residual / top) ** power) / count) ** (1 / power) + 1e-300
        cost = math.log(2 * scale) + math.lgamma(1 + 1 / power) + 1 / power  # −log-likelihood / n
        on_location = power**2 * math.gamma(2 - 1 / power) / math.gamma(1 / power) / scale**2
        narrowing = design.shape[1] * math.log1p(count * on_location) + 2 * math.log(count * power)
        best = min(best, 2 * count * cost + narrowing + _FLAT_CHARGE)
    return best
