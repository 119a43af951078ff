"""Which rows have fused."""

import numpy as np

from fusiontorch._kernels.jit import compiled


def fused_labels(points: np.ndarray, edges: np.ndarray | None, resolution: float) -> np.ndarray:
    """Label the components joined by edges whose ends agree to `resolution` in every column.

    points is (n, k), and `edges=None` stands for all pairs. Labels count up from 0 in order of
    first appearance.
    """
    points = np.ascontiguousarray(points, dtype=np.float64)
    if edges is not None:
        return labels_of(_join_listed(points, np.ascontiguousarray(edges), resolution))
    widest = int(np.ptp(points, axis=0).argmax())
    return labels_of(_join_all(points, np.argsort(points[:, widest]), widest, resolution))


@compiled
def root(parent: np.ndarray, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@compiled
def _join_if_close(
    parent: np.ndarray, points: np.ndarray, i: int, j: int, resolution: float
) -> None:
    for c in range(points.shape[1]):
        if abs(points[i, c] - points[j, c]) > resolution:
            return
    a, b = root(parent, i), root(parent, j)
    parent[max(a, b)] = min(a, b)


@compiled
def joined(count: int, heads: np.ndarray, tails: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Label the components that the usable edges leave, in order of first appearance."""
    parent = np.arange(count)
    for e in range(len(heads)):
        if usable[e]:
            a, b = root(parent, np.int64(heads[e])), root(parent, np.int64(tails[e]))
            parent[max(a, b)] = min(a, b)
    return labels_of(parent)


@compiled
def group_sums(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The total of the rows of `values` (n, k) that have each label, (count, k)."""
    sums = np.zeros((count, values.shape[1]))
    for i in range(len(labels)):
        for c in range(values.shape[1]):
            sums[labels[i], c] += values[i, c]
    return sums


@compiled
def _join_listed(points: np.ndarray, edges: np.ndarray, resolution: float) -> np.ndarray:
    parent = np.arange(len(points))
    for e in range(len(edges)):
        _join_if_close(parent, points, edges[e, 0], edges[e, 1], resolution)
    return parent


@compiled
def _join_all(points: np.ndarray, order: np.ndarray, column: int, resolution: float) -> np.ndarray:
    """Only rows that are near in the sorted column can be close; on a line, only neighbours."""
    n, k = points.shape
    parent = np.arange(n)
    for a in range(n - 1):
        for b in range(a + 1, n if k > 1 else a + 2):
            if points[order[b], column] - points[order[a], column] > resolution:
                break
            _join_if_close(parent, points, order[a], order[b], resolution)
    return parent


@compiled
def labels_of(parent: np.ndarray) -> np.ndarray:
    labels, count = np.empty(len(parent), np.int64), 0
    for i in range(len(parent)):
        if parent[i] == i:
            labels[i] = count
            count += 1
        else:
            labels[i] = labels[parent[i]]  # a parent always comes before its child
    return labels
