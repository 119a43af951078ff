"""The k-nearest-neighbour graph, built without an n × n matrix."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fusiontorch._checks import as_count, as_matrix
from fusiontorch._memory import require_room
from fusiontorch._operator import NON_NEGATIVE
from fusiontorch.graphs._edge_list import EdgeList
from fusiontorch.graphs._gaussian import gaussian_weights


def knn(points: Any, k: int = 10, phi: float = 0.0, *, connected: bool = False) -> EdgeList:
    """Join each row to its k nearest neighbours, with weight exp(−φ·distance²).

    A pair is an edge if either row is among the other's neighbours; ties are broken arbitrarily.
    Rows in separate components never fuse. ``connected=True`` adds short bridges between the
    components, so that a path can end in one group.

    Example:
        >>> points = [[0.0], [1.0], [10.0], [11.0]]
        >>> knn(points, k=1).edges.tolist()
        [[0, 1], [2, 3]]
        >>> knn(points, k=1, connected=True).edges.tolist()
        [[0, 1], [1, 2], [2, 3]]
    """
    from sklearn.neighbors import NearestNeighbors  # slow to import

    tensor = as_matrix("points", points)
    n, k, phi = len(tensor), as_count("k", k), NON_NEGATIVE.check("phi", phi)
    if k >= n:
        raise ValueError(f"k must be less than the number of points, {n}; got {k}.")
    require_room(n * k, 128, torch.device("cpu"))
    cloud = tensor.numpy(force=True).astype(np.float64)
    cloud -= np.median(cloud, axis=0)  # the brute-force search loses digits far from the origin
    neighbours = NearestNeighbors(n_neighbors=k).fit(cloud).kneighbors(return_distance=False)
    edges = np.column_stack([np.repeat(np.arange(n), k), neighbours.ravel()])
    while connected and len(bridges := _bridges(cloud, edges)):
        edges = np.concatenate([edges, bridges])
    pairs = EdgeList(n, edges).edges.to(tensor.device)
    return EdgeList(n, pairs, gaussian_weights(tensor, pairs, phi))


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
