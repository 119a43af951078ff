"""The valleys between neighbouring intercepts."""

import itertools

import numpy as np

from fusiontorch._selection.scalar.mixture import Mixture
from fusiontorch._selection.scalar.sample import Sample
from fusiontorch._selection.valleys import allowance, evidence


def shallowest_valley(sample: Sample, mixture: Mixture) -> float:
    """The least evidence for a dip between two neighbours, as a z-score; −∞ if one has no dip."""
    residual = sample.y - sample.x @ mixture.parameters.slopes
    shares, score = mixture.shares(sample.x).mean(0), np.inf
    for left, right in itertools.pairwise(np.sort(mixture.parameters.centres)):
        grid = np.linspace(left, right, 101)
        score = min(score, evidence(residual, sample.weight, grid, _density(mixture, shares, grid)))
    return score + allowance(mixture.n_groups)


def _density(mixture: Mixture, shares: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The density of the residuals, up to a constant."""
    parameters, scales = mixture.parameters, mixture.scales
    gaps = points[:, None] - parameters.centres
    units = gaps / scales * np.exp(-np.sign(gaps) * parameters.skew)
    heights = (1 + parameters.tail * units**2) ** (-(1 + 1 / parameters.tail) / 2)
    return heights @ (shares / scales) + 1e-300
