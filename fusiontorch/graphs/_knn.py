"""The k-nearest-neighbour graph, built without an n × n matrix."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fusiontorch._support.checks import as_count, as_matrix
from fusiontorch._support.memory import require_room
from fusiontorch._support.operator import NON_NEGATIVE
from fusiontorch.graphs._edge_list import EdgeList
from fusiontorch.graphs._gaussian import gaussian_weights

_QUERIES = 20_000  # at a time, so that Ctrl-C is seen


def knn(points: Any, k: int = 10, phi: float = 0.0, *, connected: bool = False) -> EdgeList:
    """Join each row to its k nearest neighbours, with weight exp(−φ·distance²).

    A pair is an edge if either row is among the other's neighbours; ties are broken arbitrarily.
    Rows in separate components never fuse. ``connected=True`` adds short bridges between the
    components, so that a path can end in one group.

    Examples:
        >>> points = [[0.0], [1.0], [10.0], [11.0]]
        >>> knn(points, k=1).edges.tolist()
        [[0, 1], [2, 3]]
        >>> knn(points, k=1, connected=True).edges.tolist()
        [[0, 1], [1, 2], [2, 3]]
    """
    tensor = as_matrix("points", points)
    n, k, phi = len(tensor), as_count("k", k), NON_NEGATIVE.check("phi", phi)
    if k >= n:
        raise ValueError(f"k must be less than the number of points, {n}; got {k}.")
    require_room(n * k, 128, torch.device("cpu"))
    cloud = tensor.numpy(force=True).astype(np.float64)
    cloud -= np.median(cloud, axis=0)  # the brute-force search loses digits far from the origin
    edges = _once_each(np.arange(n)[:, None], _neighbours(cloud, k), n)
    while connected and len(bridges := _bridges(cloud, edges)):
        edges = np.concatenate([edges, _once_each(bridges[:, 0], bridges[:, 1], n)])
    pairs = torch.from_numpy(edges).to(tensor.device)
    return EdgeList(n, pairs, gaussian_weights(tensor, pairs, phi))


def _neighbours(cloud: np.ndarray, k: int) -> np.ndarray:
    """Each row's k nearest others, (n, k)."""
    from sklearn.neighbors import NearestNeighbors  # slow to import

    index, found = NearestNeighbors(n_neighbors=k + 1).fit(cloud), np.empty((len(cloud), k), int)
    # Queries that follow each other in space find the tree in the cache.
    for rows in np.array_split(cloud[:, 0].argsort(), -(-len(cloud) // _QUERIES)):
        near = index.kneighbors(cloud[rows], return_distance=False)
        others = near != rows[:, None]
        others[others.all(1), 0] = False  # among many copies, a row may miss itself
        found[rows] = near[others].reshape(-1, k)
    return found


def _once_each(heads: np.ndarray, tails: np.ndarray, n: int) -> np.ndarray:
    """The distinct pairs, (m, 2)."""
    keys = (np.minimum(heads, tails) * n + np.maximum(heads, tails)).ravel()
    keys.sort()
    return np.column_stack(np.divmod(keys[np.r_[True, keys[1:] > keys[:-1]]], n))


def _bridges(cloud: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The shortest edge out of each component: one round of Borůvka's algorithm."""
    from sklearn.neighbors import NearestNeighbors

    n = len(cloud)
    adjacency = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(n, n))
    count, component = connected_components(adjacency, directed=False)
    if count == 1:
        return edges[:0]
    # Two components differ in some bit of their numbers, so searching across each bit in turn
    # finds every row's nearest stranger in log₂(count) searches.
    distance, stranger = np.full(n, np.inf), np.zeros(n, np.int64)
    for bit in range((count - 1).bit_length()):
        side = (component >> bit) & 1
        for asking in (0, 1):
            rows, others = np.flatnonzero(side == asking), np.flatnonzero(side != asking)
            gap, index = NearestNeighbors(n_neighbors=1).fit(cloud[others]).kneighbors(cloud[rows])
            closer = gap[:, 0] < distance[rows]
            distance[rows[closer]] = gap[closer, 0]
            stranger[rows[closer]] = others[index[closer, 0]]
    order = np.lexsort([distance, component])
    nearest = order[np.searchsorted(component[order], np.arange(count))]
    return np.column_stack([nearest, stranger[nearest]])
