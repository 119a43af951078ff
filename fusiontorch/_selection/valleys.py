"""Whether the data thin out between neighbouring groups.

A likelihood gains from extra components whenever the noise is not of the assumed shape. Only a
dip in the density tells subgroups from that.
"""

import numpy as np

_PER_VALLEY = 0.4
_WINDOW = 0.8  # of the distance from the dip to the nearer peak


def required_evidence(n: float) -> float:
    """The z-score that a valley needs, in a sample of n rows.

    In a small sample the criterion is the harder test and a real valley is faint. In a large one
    any misfit satisfies the criterion, and a real valley is plain.
    """
    return float(np.clip(np.log10(n / 60), 0.5, 3.0))


def allowance(n_groups: int) -> float:
    """What to add to the least of several valleys, which is low by chance however real all are."""
    return _PER_VALLEY * float(np.log(max(1, n_groups - 1)))


def evidence(
    values: np.ndarray, weight: np.ndarray, grid: np.ndarray, density: np.ndarray
) -> float:
    """The z-score of a dip among `values`; −∞ if the fitted density on the grid has none.

    The fitted density says where the peaks and the dip should be. The evidence is how many more
    rows lie near the lower peak than near the dip.
    """
    sides = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    dip = int((density / sides).argmin())
    if not density[dip] < sides[dip]:
        return -np.inf
    peaks = grid[density[:dip].argmax()], grid[dip + density[dip:].argmax()]
    width = _WINDOW * min(grid[dip] - peaks[0], peaks[1] - grid[dip])
    near_dip = _window(values, grid[dip], width)
    excesses = (weight * (_window(values, peak, width) - near_dip) for peak in peaks)
    return min(float(excess.sum() / np.sqrt(excess @ excess + 1e-12)) for excess in excesses)


def _window(values: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.clip(1 - ((values - centre) / width) ** 2, 0, None) ** 2
