"""Designs for local outlier detection."""

from typing import Any

import numpy as np

from fusiontorch.datasets._simulation import Simulation, named

# The rows in a small square, and in one of 36 or 1.5 times its area.
_SQUARES = {"unequal": (100, 75, 6.0), "doubled": (200, 150, 6.0), "equal": (70, 105, 1.5**0.5)}
_RINGS = dict.fromkeys(["ring", "fading ring"])


def local_outliers(scenario: str = "unequal", *, random_state: Any = None) -> Simulation:
    """Points in the plane, with the label 1 for outliers (after Liu, 2021, section 4.4).

    The paper gives the sizes and only draws the rest. "unequal" has 175 points in a dense and a
    sparse square, and 7 outliers around them, each about six of its square's point spacings away.
    "doubled" has twice the points, and "equal" squares of one density. "ring" has 500 points at a
    radius uniform from 4 to 6, and 4 outliers around the centre; in "fading ring" the density falls
    to zero at the outer edge.

    Examples:
        >>> local_outliers("ring", random_state=0).labels.sum().item()
        4
    """
    rng = np.random.default_rng(random_state)
    sizes = named("scenario", _SQUARES | _RINGS, scenario)
    if sizes is None:
        radii = rng.uniform(4, 6, 500) if scenario == "ring" else rng.triangular(4, 4, 6, 500)
        angles = rng.uniform(0, 2 * np.pi, 500)
        usual = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        outliers = rng.uniform(-1, 1, (4, 2))
    else:
        dense, sparse, side = sizes
        usual = np.r_[rng.uniform(-1, 0, (dense, 2)), 1 + rng.uniform(0, side, (sparse, 2))]
        near = -0.5 + 1.1 * np.array([[-1, 0], [0, -1], [1, 0], [0, 1]])
        far = 1 + side / 2 + 1.2 * side * np.array([[1, 0], [0, 1], [1, 1]])
        outliers = np.r_[near, far] + rng.normal(0, 0.05, (7, 2))
    labels = np.r_[np.zeros(len(usual), int), np.ones(len(outliers), int)]
    return Simulation(np.r_[usual, outliers], np.empty((len(labels), 0)), labels, labels)
