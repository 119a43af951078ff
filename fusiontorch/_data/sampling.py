"""Dividing many rows into like blocks, and letting a few rows stand for the rest.

HSA's stratified sampling (Liu, 2021, section 2.6.2) and divide and conquer (Zhang, Wang and Zhu,
2019, remark 1) are both made of these steps.
"""

import warnings
from collections.abc import Callable, Iterable

import numpy as np
from joblib import Parallel, delayed
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.neighbors import NearestNeighbors

from fusiontorch._data.rows import Rows
from fusiontorch._support.threads import limited_threads
from fusiontorch._tuning import HANDFUL, PLENTY_ROWS


def k_means(points: np.ndarray, count: int, rng: np.random.RandomState, n_init: int) -> np.ndarray:
    """The labels of at most `count` clusters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct rows than clusters
        means = KMeans(min(count, len(points)), n_init=n_init, random_state=rng)
        if len(points) <= PLENTY_ROWS:
            return means.fit_predict(points)
        return means.fit(points[rng.randint(len(points), size=PLENTY_ROWS)]).predict(points)


def blocks(
    points: np.ndarray, classes: np.ndarray, count: int, rng: np.random.RandomState
) -> list[np.ndarray]:
    """`count` sets of rows, each with an equal part of every k-means cluster of every class."""
    strata = np.empty(len(points), np.int64)
    for k, name in enumerate(np.unique(classes)):
        own = classes == name
        strata[own] = k * HANDFUL + k_means(points[own], HANDFUL, rng, n_init=1)
    dealt = np.argsort(strata * len(points) + rng.permutation(len(points)))
    return [np.sort(dealt[block::count]) for block in range(count)]


def states_within(
    blocks: list[np.ndarray],
    parts: Iterable[Rows],
    partition: Callable[[Rows], np.ndarray],
    n_jobs: int | None,
) -> np.ndarray:
    """Each row's group within its block; no two blocks share a number.

    `parts` has the rows of each block, which may be followed by some others.
    """
    found = Parallel(n_jobs)(delayed(_on_few_threads)(partition, part) for part in parts)
    states, used = np.empty(sum(map(len, blocks)), np.int64), 0
    for block, labels in zip(blocks, found, strict=True):
        states[block], used = used + labels[: len(block)], used + labels.max() + 1
    return states


def representatives(
    points: np.ndarray, states: np.ndarray, total: int, rng: np.random.RandomState
) -> np.ndarray:
    """For each row, the row that stands for it: about `total` in all, and some for every state."""
    owners = np.empty(len(points), np.int64)
    for rows in members_of(states):
        count = total * len(rows) // len(points)
        clusters = k_means(points[rows], count, rng, n_init=1) if count > 1 else 0 * rows
        for members in (rows[cluster] for cluster in members_of(clusters)):
            gaps = np.square(points[members] - points[members].mean(0)).sum(1)
            owners[members] = members[gaps.argmin()]
    return owners


def nearest(points: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """For each of the points, the position in `sample` of the nearest of those rows."""
    found = nearest_among(points, points[sample])
    found[sample] = np.arange(len(sample))  # whatever the ties
    return found


def nearest_among(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each of the points, the position of the nearest of the others."""
    index = NearestNeighbors(n_neighbors=1).fit(others)
    parts = np.array_split(points, -(-len(points) // PLENTY_ROWS))  # so that Ctrl-C is seen
    return np.concatenate([index.kneighbors(part)[1][:, 0] for part in parts])


def members_of(labels: np.ndarray) -> list[np.ndarray]:
    """The rows that have each label."""
    order = labels.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _on_few_threads(partition: Callable[[Rows], np.ndarray], part: Rows) -> np.ndarray:
    with limited_threads():
        return partition(part)
