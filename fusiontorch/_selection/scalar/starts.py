"""The common slopes from which paths start."""

import numpy as np

from fusiontorch._selection.joint import joint_partitions
from fusiontorch._selection.scalar.sample import Sample

_DISTINCT = 0.3  # in robust standard deviations of the fitted values


def starting_slopes(sample: Sample, rng: np.random.RandomState) -> list[np.ndarray]:
    """The pooled slopes, and those within clusters of (x, y) where they differ from the rest."""
    starts, response = [np.zeros(sample.x.shape[1])], sample.y + sample.x @ sample.pooled_slopes
    for labels in joint_partitions(sample.x, response[:, None], rng):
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
