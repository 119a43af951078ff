"""Clusters of (x, y) together, for groups that differ in their covariates.

The pooled slope runs through all such groups, and its residuals hide them.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

_COUNTS = (2, 3, 5)
_FITTED_ROWS = 20_000


def joint_partitions(
    x: np.ndarray, response: np.ndarray, rng: np.random.RandomState
) -> Iterator[np.ndarray]:
    """Labels for a few numbers of clusters. x is standardised; `response` (n, q) has its slopes."""
    (n, p), response = x.shape, response - np.median(response, axis=0)
    spread = 1.25 * np.abs(response.clip(*np.quantile(response, [0.05, 0.95], axis=0))).mean(0)
    joint = np.column_stack([x, response / np.where(spread, spread, 1.0)]).clip(-3, 3)
    for count in _COUNTS:
        if p and n >= 2 * (p + count):
            yield k_means(joint, count, rng, n_init=2)


def k_means(points: np.ndarray, count: int, rng: np.random.RandomState, n_init: int) -> np.ndarray:
    """The labels of at most `count` clusters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct rows than clusters
        means = KMeans(min(count, len(points)), n_init=n_init, random_state=rng)
        if len(points) <= _FITTED_ROWS:
            return means.fit_predict(points)
        return means.fit(points[rng.randint(len(points), size=_FITTED_ROWS)]).predict(points)
