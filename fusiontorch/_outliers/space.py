"""The fitted points with their metric: neighbour lists that keep ties, and distances to others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from joblib import effective_n_jobs
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import NearestNeighbors

from fusiontorch._kernels import connectivity
from fusiontorch._support.errors import ProblemTooLargeError
from fusiontorch._support.memory import available_bytes

Lookup = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]

# The distances between matrices, as metrics on their entries.
MATRIX_METRICS = {"frobenius": "euclidean", "correlation_matrix": "cosine", "l0": "hamming"}

_ALIASES = {"l2": "euclidean", "p": "minkowski", "infinity": "chebyshev", **MATRIX_METRICS}
_EUCLIDEAN = {"euclidean": 1, "sqeuclidean": 2}  # powers of the Euclidean distance
_NO_TRIANGLE = ("braycurtis", "dice")  # these break the triangle inequality
_TREE_DIMENSIONS = 15  # beyond which comparing all pairs is faster
_BLOCK = 1 << 22  # numbers in one block of distances
_BYTES_PER_LINK = 80
_DIGITS = 2.0**40  # distances that agree this far are ties, whatever their rounding errors


@dataclass(frozen=True)
class Space:
    """`points` is (n, features), or None if distances are given."""

    points: np.ndarray | None
    metric: Any
    options: dict[str, Any]
    factor: float = 1.0
    zero: float = 0.0  # the largest given distance of a point to itself

    @classmethod
    def of(cls, x: np.ndarray, metric: Any, options: dict[str, Any]) -> Self:
        """x is the points, or their distances if `metric` is "precomputed"."""
        if metric == "precomputed":
            _require_distances(x, len(x))
            if not np.allclose(x, x.T, rtol=1e-6, atol=0):
                raise ValueError("The distances in X are not symmetric. Pass (X + X.T) / 2.")
            if x.diagonal().max() > 1e-2 * x.max():
                raise ValueError("The diagonal of X is not zero. Pass distances, not similarities.")
            return cls(None, metric, options, zero=x.diagonal().max())
        if metric == "braycurtis" and x.min() < 0:  # where its definitions disagree
            raise ValueError('metric="braycurtis" is for amounts, but X has negative values.')
        if metric == "seuclidean":  # or each search would estimate its own
            options = {"V": x.var(0, ddof=1), **options}
        if metric == "mahalanobis":
            units = np.outer(*[np.where(np.ptp(x, axis=0), x.std(0), 1.0)] * 2)
            options = {"VI": np.linalg.pinv(np.cov(x.T) / units) / units, **options}
        factor = x.shape[1] if metric == "l0" else 1.0
        metric = _ALIASES.get(metric, metric)
        if metric == "minkowski" and options in ({}, {"p": 2}):
            metric, options = "euclidean", {}
        return cls(x, metric, options, factor)

    def fitted_rows(self, x: np.ndarray) -> np.ndarray:
        """The fitted point that each row of x is, or −1."""
        if self.points is None:
            return np.where(x.min(1) <= self.zero, x.argmin(1), -1)
        known = {point.tobytes(): i for i, point in enumerate(self.points + 0.0)}  # −0 is 0
        return np.array([known.get(point.tobytes(), -1) for point in x + 0.0])

    def lists(self, x: np.ndarray, depth: int, n_jobs: int | None) -> tuple[np.ndarray, ...]:
        """Each row's neighbours up to rank `depth`, nearest first: starts, rows and distances."""
        n, width, parts = len(x), depth + 2, []
        search, pending = self._search(x, n_jobs)
        while len(pending):  # until each list is seen to end beyond its ties
            width, unfinished = min(width, n), []
            _require_room(len(pending), width)
            for rows in np.array_split(pending, 1 + len(pending) * width // _BLOCK):
                gaps, others = self._nearest(search, rows, width)
                inside = gaps <= gaps[:, [min(depth, n - 1) - 1]]
                done = ~inside[:, -1] | (width == n)
                inside &= done[:, None]
                parts.append((np.repeat(rows, inside.sum(1)), others[inside], gaps[inside]))
                unfinished.append(rows[~done])
            pending, width = np.concatenate(unfinished), 3 * width
        owners, others, gaps = map(np.concatenate, zip(*parts, strict=True))
        starts, firsts = np.r_[0, np.bincount(owners).cumsum()], np.empty(n, np.int64)
        runs = np.flatnonzero(np.diff(owners, prepend=-1))  # each list is one run, so no sort
        firsts[owners[runs]] = runs
        order = np.repeat(firsts - starts[:-1], np.diff(starts)) + np.arange(len(owners))
        return starts, others[order].astype(np.int32), gaps[order]

    def network(
        self, x: np.ndarray, ks: np.ndarray, count: int, n_jobs: int | None
    ) -> tuple[connectivity.Network, np.ndarray]:
        """The links between neighbours; and each point's distances to its `count` nearest."""
        count = min(count, len(x) - 1)
        starts, others, gaps = self.lists(x, max(ks[-1] + 1, count), n_jobs)
        ranks, unit = connectivity.ranks_of(starts, gaps), gaps[starts[:-1] + ks[-1] - 1].max()
        ends, links = connectivity.link_both_ways(starts, others, gaps, ranks)
        nearest = gaps[starts[:-1, None] + np.arange(count)]
        return connectivity.Network(ends, links, ks, float(unit) or 1.0), nearest

    def distances_to(self, x: np.ndarray, some: np.ndarray) -> Iterator[np.ndarray]:
        """As `distances`, to `some` of the fitted points."""
        if self.points is None:
            return self.distances(x[:, some], len(some))
        return replace(self, points=self.points[some]).distances(x, len(some))

    def distances(self, x: np.ndarray, n: int) -> Iterator[np.ndarray]:
        """From new points to the n fitted ones, a block of rows at a time."""
        for block in np.array_split(x, min(len(x), 1 + len(x) * n // _BLOCK)):
            if self.points is None:
                _require_distances(block, n)
                yield self._rounded(block)
            elif self.metric in _EUCLIDEAN:
                yield self._rounded(cdist(block, self.points, self.metric))
            else:
                yield self._rounded(
                    pairwise_distances(block, self.points, self.metric, **self.options)
                )

    def _search(self, x: np.ndarray, n_jobs: int | None) -> tuple[Lookup, np.ndarray]:
        """A function that finds the nearest rows to some rows, and a good order to ask in."""
        if self.metric in _EUCLIDEAN and x.shape[1] <= _TREE_DIMENSIONS:
            tree, workers = KDTree(x), effective_n_jobs(n_jobs)

            def in_tree(rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
                gaps, others = tree.query(x[rows], width, workers=workers)
                return gaps ** _EUCLIDEAN[self.metric], others

            return in_tree, tree.indices  # rows in the tree's order walk the same branches
        options = dict(self.options)
        power = options.pop("p", 2) if self.metric == "minkowski" else None
        search = NearestNeighbors(metric=self.metric, p=power, metric_params=options, n_jobs=n_jobs)
        if callable(self.metric) or self.metric in _NO_TRIANGLE:  # which a tree would assume
            search.set_params(algorithm="brute")
        points = x - x[0] if self.metric in _EUCLIDEAN else x
        search.fit(points)

        def anywhere(rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
            gaps, others = search.kneighbors(points[rows], width)
            if self.metric not in _EUCLIDEAN:
                return gaps, others
            # That search goes by matrix products, which lose the digits that ties need.
            gaps = np.column_stack([np.linalg.norm(x[rows] - x[o], axis=1) for o in others.T])
            order = gaps.argsort(1, kind="stable")
            gaps, others = (np.take_along_axis(values, order, 1) for values in (gaps, others))
            return gaps ** _EUCLIDEAN[self.metric], others

        return anywhere, np.arange(len(x))

    def _nearest(
        self, search: Lookup, rows: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `width` − 1 nearest other rows."""
        gaps, others = search(rows, width)
        strangers = others != rows[:, None]
        strangers[strangers.all(1), -1] = False  # among many copies, a row need not find itself
        gaps, others = (values[strangers].reshape(-1, width - 1) for values in (gaps, others))
        return self._rounded(gaps), others

    def _rounded(self, distances: np.ndarray) -> np.ndarray:
        if not np.isfinite(distances).all():
            raise ValueError(
                f"The metric {self.metric!r} gave a distance that is not finite. Look for constant "
                "rows or columns, or choose another metric."
            )
        if self.metric in ("cosine", "correlation"):  # 1 − a product is exact only absolutely
            distances = distances.round(13)
        mantissas, exponents = np.frexp(distances * self.factor)
        return np.ldexp(np.rint(mantissas * _DIGITS) / _DIGITS, exponents)


def _require_distances(matrix: np.ndarray, n: int) -> None:
    if matrix.shape[1] != n:
        raise ValueError(
            f'With metric="precomputed", X needs a column for each of the {n} fitted rows, but it '
            f"has {matrix.shape[1]}."
        )
    if matrix.min() < 0:
        raise ValueError("Negative values in data: X must hold distances, not similarities.")


def _require_room(rows: int, width: int) -> None:
    if rows * width > _BLOCK and rows * width * _BYTES_PER_LINK > available_bytes(
        torch.device("cpu")
    ):
        raise ProblemTooLargeError(
            f"{rows:,} rows have neighbourhoods of about {width:,} rows, which would not fit in "
            "memory. Drop duplicated points, break the ties, or lower n_neighbors."
        )
