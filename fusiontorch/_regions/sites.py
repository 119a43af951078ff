"""The graph of sites, and the ways of dividing it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import Delaunay

from fusiontorch import graphs

PLANAR_DEGREE = 6  # the mean number of neighbours in a triangulated plane


@dataclass(frozen=True, eq=False)
class Sites:
    """m nodes, and edges (2, e) whose weights are about 1 where a site has six neighbours."""

    count: int
    edges: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_graph(cls, graph: graphs.Graph) -> Self:
        """Only the ratios of its weights matter."""
        weights = graph.weights.double().numpy(force=True)
        total = min(len(weights), PLANAR_DEGREE * graph.n / 2)
        edges = np.ascontiguousarray(graph.edges.numpy(force=True).T)
        return cls(graph.n, edges, weights * total / (weights.sum() or 1.0))

    @classmethod
    def of_points(cls, points: np.ndarray) -> Self:
        """A chain along a line, a triangulation of a plane, and nearest neighbours otherwise."""
        m, centred = len(points), points - points.mean(0)
        _, lengths, axes = np.linalg.svd(centred, full_matrices=False)
        flat = centred @ axes[lengths > 1e-9 * lengths[0]].T / (lengths[0] or 1.0)
        if flat.shape[1] <= 1 or m <= 3:
            order = flat[:, :1].sum(1).argsort()
            return cls(m, np.array([order[:-1], order[1:]]), np.ones(m - 1))
        if flat.shape[1] > 2:
            return cls.of_graph(graphs.knn(flat, min(PLANAR_DEGREE, m - 1), connected=True))
        corners = Delaunay(flat, qhull_options="QJ").simplices.astype(np.int64)
        pairs = np.sort([corners.ravel(), np.roll(corners, 1, 1).ravel()], axis=0)
        edges = np.array(np.divmod(np.unique(pairs[0] * m + pairs[1]), m))
        # Edges along the hull, or across a gap, are far longer than the others at their ends.
        logs = np.log(np.linalg.norm(flat[edges[0]] - flat[edges[1]], axis=1) + 1e-300)
        usual = np.bincount(edges.ravel(), np.tile(logs, 2)) / np.bincount(edges.ravel())
        return cls(m, edges, np.exp(np.minimum(usual[edges].mean(0) - logs + np.log(2), 0.0)))

    @cached_property
    def pieces(self) -> np.ndarray:
        """The connected component of each site."""
        return self.connected(np.zeros((1, self.count), int))

    def connected(self, labels: np.ndarray) -> np.ndarray:
        """Numbers from 0 for the connected sets of sites that agree in all the labels (k, m)."""
        heads, tails = self.edges[:, (labels[:, self.edges[0]] == labels[:, self.edges[1]]).all(0)]
        links = sparse.coo_array((np.ones(len(heads)), (heads, tails)), (self.count,) * 2)
        return connected_components(links, directed=False)[1].astype(np.int64)

    def contracted(self, labels: np.ndarray) -> Self:
        """The graph between the sets of sites that have each label."""
        count, (heads, tails) = int(labels.max()) + 1, labels[self.edges]
        cut = np.flatnonzero(heads != tails)
        keys = np.minimum(heads[cut], tails[cut]) * count + np.maximum(heads[cut], tails[cut])
        keys, slots = np.unique(keys, return_inverse=True)
        weights = np.bincount(slots, self.weights[cut], len(keys))
        return type(self)(count, np.array(np.divmod(keys, count)), weights)

    def nearest(self, sources: np.ndarray, hops: float = np.inf) -> np.ndarray:
        """For each site the nearest of the sources, or itself if none is within that many hops."""
        found = dijkstra(self._adjacency, True, sources, True, limit=hops, min_only=True)[2]
        return np.where(found < 0, np.arange(self.count), found)

    def patches(self, count: int, rng: np.random.RandomState) -> np.ndarray:
        """Labels of about that many compact sets of sites."""
        if count >= self.count:
            return np.arange(self.count)
        firsts = np.unique(self.pieces, return_index=True)[1]
        seeds = np.r_[firsts, rng.choice(self.count, count, replace=False)]
        return np.unique(self.nearest(seeds), return_inverse=True)[1]

    def colours(self) -> np.ndarray:
        """A small number for each site, which none of its neighbours has."""
        colours = np.full(self.count, -1)
        starts = self._adjacency.indptr
        others = self._adjacency.indices
        for site in range(self.count):
            taken = set(colours[others[starts[site] : starts[site + 1]]].tolist())
            colours[site] = min(set(range(len(taken) + 1)) - taken)
        return colours

    @cached_property
    def _adjacency(self) -> sparse.csr_array:
        ends = np.hstack([self.edges, self.edges[::-1]]).astype(np.int32)
        return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (self.count,) * 2)
