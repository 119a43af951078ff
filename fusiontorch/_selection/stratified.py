"""Dividing many rows into like blocks, and letting a few rows stand for the rest (Liu, 2.6.2)."""

import numpy as np

from fusiontorch._selection.joint import k_means

_STRATA = 10


def blocks(
    points: np.ndarray, classes: np.ndarray, count: int, rng: np.random.RandomState
) -> list[np.ndarray]:
    """`count` sets of rows, each with an equal part of every k-means cluster of every class."""
    strata = np.empty(len(points), np.int64)
    for k, name in enumerate(np.unique(classes)):
        strata[classes == name] = k * _STRATA + k_means(
            points[classes == name], _STRATA, rng, n_init=1
        )
    dealt = np.lexsort([rng.permutation(len(points)), strata])
    return [np.sort(dealt[block::count]) for block in range(count)]


def representatives(
    points: np.ndarray, states: np.ndarray, total: int, rng: np.random.RandomState
) -> np.ndarray:
    """For each row, the row that stands for it: about `total` in all, and some for every state."""
    owners = np.empty(len(points), np.int64)
    for state in np.unique(states):
        rows = np.flatnonzero(states == state)
        clusters = k_means(points[rows], max(1, total * len(rows) // len(points)), rng, n_init=1)
        for cluster in np.unique(clusters):
            members = rows[clusters == cluster]
            gaps = np.square(points[members] - points[members].mean(0)).sum(1)
            owners[members] = members[gaps.argmin()]
    return owners
