"""Whether the data thin out between neighbouring groups.

A likelihood gains from extra components whenever the noise is not of the assumed shape. Only a
dip in the density tells subgroups from that.
"""

import itertools

import numpy as np

from fusiontorch._selection.mixture import Mixture
from fusiontorch._selection.sample import Sample

_PER_VALLEY = 0.4
_WINDOW = 0.8  # of the distance from the dip to the nearer peak


def required_evidence(sample: Sample) -> float:
    """The z-score that a valley needs.

    In a small sample the criterion is the harder test and a real valley is faint. In a large one
    any misfit satisfies the criterion, and a real valley is plain.
    """
    return float(np.clip(np.log10(sample.n / 60), 0.5, 3.0))


def shallowest_valley(sample: Sample, mixture: Mixture) -> float:
    """The least evidence for a dip between two neighbours, as a z-score; −∞ if one has no dip.

    The fitted density says where the peaks and the dip should be. The evidence is how many more
    rows lie near the lower peak than near the dip.
    """
    residual = sample.y - sample.x @ mixture.parameters.slopes
    shares, score = mixture.shares(sample.x).mean(0), np.inf
    for left, right in itertools.pairwise(np.sort(mixture.parameters.centres)):
        grid = np.linspace(left, right, 101)
        density = _density(mixture, shares, grid)
        sides = np.minimum(
            np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        )
        dip = int((density / sides).argmin())
        if not density[dip] < sides[dip]:
            return -np.inf
        peaks = grid[density[:dip].argmax()], grid[dip + density[dip:].argmax()]
        width = _WINDOW * min(grid[dip] - peaks[0], peaks[1] - grid[dip])
        near_dip = _window(residual, grid[dip], width)
        for peak in peaks:
            excess = _window(residual, peak, width) - near_dip
            score = min(score, excess.sum() / np.sqrt(excess @ excess + 1e-12))
    # The least of several valleys is low by chance, however real they all are.
    return float(score + _PER_VALLEY * np.log(max(1, mixture.n_groups - 1)))


def _density(mixture: Mixture, shares: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The density of the residuals, up to a constant."""
    parameters, scales = mixture.parameters, mixture.scales
    gaps = points[:, None] - parameters.centres
    units = gaps / scales * np.exp(-np.sign(gaps) * parameters.skew)
    heights = (1 + parameters.tail * units**2) ** (-(1 + 1 / parameters.tail) / 2)
    return heights @ (shares / scales) + 1e-300


def _window(values: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.clip(1 - ((values - centre) / width) ** 2, 0, None) ** 2
