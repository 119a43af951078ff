"""Natural cubic splines."""

import numpy as np

KNOTS = 5  # of spline(x), and so of the curve for which a finding suggests that


def knots_of(x: np.ndarray, count: int) -> np.ndarray:
    """At quantiles, of which fewer than `count` may differ."""
    return np.unique(np.quantile(x, np.linspace(0.25 / count, 1 - 0.25 / count, count)))


def spline_terms(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The nonlinear terms (n, knots − 2), in the units of x. Beyond the knots they are straight."""
    if len(knots) < 3:
        return np.zeros((len(x), 1))
    cubes = np.clip(x[:, None] - knots, 0, None) ** 3
    ramps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return (ramps[:, :-1] - ramps[:, -1:]) / np.ptp(knots)
