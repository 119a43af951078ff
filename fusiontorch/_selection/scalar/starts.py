"""The common slopes from which paths start."""

import warnings
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from fusiontorch._selection.scalar.sample import Sample

_CLUSTER_COUNTS = (2, 3, 5)
_DISTINCT = 0.3  # in robust standard deviations of the fitted values


def starting_slopes(sample: Sample, random_state: Any) -> list[np.ndarray]:
    """The pooled slopes, and those within clusters of (x, y) where they differ from the rest.

    When groups differ in their covariates, the pooled slope runs through them all and its
    residuals hide them.
    """
    p = sample.x.shape[1]
    starts = [np.zeros(p)]
    if not p:
        return starts
    response = sample.y + sample.x @ sample.pooled_slopes
    response = response - np.median(response)
    spread = 1.25 * np.abs(np.clip(response, *np.quantile(response, [0.05, 0.95]))).mean()
    joint = np.clip(np.column_stack([sample.x, response / (spread or 1.0)]), -3, 3)
    for count in _CLUSTER_COUNTS:
        if sample.n < 2 * (p + count):
            break
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct rows than clusters
            labels = KMeans(count, n_init=2, random_state=random_state).fit_predict(joint)
        slopes = _within_slopes(sample, labels)
        if all(np.std(sample.x @ (slopes - other)) > _DISTINCT for other in starts):
            starts.append(slopes)
    return starts


def _within_slopes(sample: Sample, labels: np.ndarray) -> np.ndarray:
    """Least squares within the clusters. Slopes that they leave undetermined stay pooled."""
    table = np.column_stack([sample.x, np.clip(sample.y, -4, 4)])
    for label in np.unique(labels):
        table[labels == label] -= table[labels == label].mean(0)
    return np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-6)[0]
