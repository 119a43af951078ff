"""Fusion among neighbours, which follows any shape; and the clusters that last along its path."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree, shortest_path

from fusiontorch import graphs
from fusiontorch._data.sampling import members_of
from fusiontorch._solve.path import Path
from fusiontorch._tuning import CHAIN_WIDTH, FAINTEST_EDGE, HANDFUL, LASTING, SMALLEST_GROUP, SURE


@dataclass(frozen=True)
class Neighbours:
    """Each row is joined to its nearest. An edge is weak if it is long for where it lies."""

    n: int
    edges: np.ndarray  # (2, e)
    spacing: np.ndarray  # (e,): between the rows around the denser end
    length: np.ndarray  # (e,): in those spacings

    @classmethod
    def of(cls, points: np.ndarray) -> Self:
        """There must be two or more points."""
        n, count = len(points), min(HANDFUL, len(points) - 1)
        edges = graphs.knn(points, count, connected=True).edges.numpy().T
        squares = np.square(points[edges[0]] - points[edges[1]]).sum(1)
        ends, both = edges.ravel(), np.tile(squares, 2)
        order = np.lexsort([both, ends])
        nearest = ends[order].searchsorted(np.arange(n))[:, None] + np.arange((count + 1) // 2)
        own = both[order][nearest].mean(1)
        local = np.maximum(own, 1e-4 * (own.mean() or 1.0))[edges].min(0)
        return cls(n, edges, np.sqrt(local), np.sqrt(squares / local) + 1e-9)

    @cached_property
    def closeness(self) -> np.ndarray:
        """From 0 to 1. A normal kernel would cut a thin curve at every chance gap."""
        return np.maximum((1 + self.length**2 / 3) ** -3, FAINTEST_EDGE)

    @property
    def settled(self) -> np.ndarray:
        """The rows that are not stragglers, whose edges are much longer than most rows'."""
        ends = self.edges.ravel()
        lengths = np.bincount(ends, np.tile(self.length, 2)) / np.bincount(ends)
        return np.flatnonzero(lengths <= 1.5 * np.median(lengths))

    def graph(self, weight: np.ndarray) -> graphs.Graph:
        """For rows of that weight. Dense and sparse clusters then fuse at the same λ."""
        weights = self.closeness * self.spacing * np.sqrt(weight[self.edges].prod(0))
        return graphs.from_edges(self.n, self.edges.T, weights)

    def between(
        self, labels: np.ndarray, count: int, times: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The closeness summed between each two sets of rows, and within each, (K, K)."""
        heads, tails = labels[self.edges]
        sums = np.bincount(heads * count + tails, self.closeness * times, count**2)
        return sums.reshape(count, count) + sums.reshape(count, count).T

    def seamless(self, labels: np.ndarray, count: int) -> np.ndarray:
        """The pairs of sets (K, K) that touch, where their rows are about as dense as within."""
        links = self.between(labels, count)
        logs = self.between(labels, count, np.log(self.spacing)) / (links + 1e-300)
        even = logs < np.maximum.outer(logs.diagonal(), logs.diagonal()) + math.log(1.25)
        return even & (links > SMALLEST_GROUP * self.closeness.mean())

    def normalised_cut(self, labels: np.ndarray) -> float:
        """The share of each set's closeness that leaves it, summed. One more edge is taken to
        leave each, so that a few rows are no cheap set.
        """
        sums, edge = self.between(labels, labels.max() + 1), self.closeness.mean()
        return float(((sums.sum(1) - sums.diagonal() + edge) / (sums.sum(1) + edge)).sum())

    def width(self, rows: np.ndarray) -> float:
        """How many of those rows there are for each step along their longest way across."""
        links, start = self.lengths[rows][:, rows], 0
        for _ in range(2):
            steps = np.nan_to_num(
                shortest_path(links, "D", False, False, True, indices=start), posinf=0
            )
            start = steps.argmax()
        return len(rows) / (steps.max() + 1)

    @cached_property
    def lengths(self) -> sparse.csr_array:
        """As a matrix, with each edge once."""
        return sparse.csr_array((self.length, tuple(self.edges.astype(np.int32))), (self.n,) * 2)


class Border(NamedTuple):
    """Where the path fuses a group of rows with others."""

    evidence: float
    rows: np.ndarray
    others: np.ndarray
    doubt: float  # the most evidence that chance gives a border of its kind, in a long cloud

    @property
    def firm(self) -> bool:
        """Whether it is beyond doubt."""
        return self.evidence >= self.doubt


def lams_for(neighbours: Neighbours) -> np.ndarray:
    """For the L1 penalty. Whole clusters fuse only beyond about 2."""
    top = neighbours.n / FAINTEST_EDGE / neighbours.spacing.mean()
    return np.r_[0.1, 0.6, 2 * 1.3 ** np.arange(max(math.log(top, 1.3), 1))]


def borders_on(path: Path, neighbours: Neighbours, least: float) -> list[Border]:
    """Those with at least that evidence.

    A group's life is the log of the λ at which it joins another, over that at which it formed.
    Chance gives long lives to small groups, of which there are many, and to thin ones, which a
    single gap can cut. The evidence allows for both.
    """
    labels, found = np.array([solution.labels.numpy() for solution in path]), []
    for life, size, rows, others in _lives(labels, path.lams.log().numpy(), 0.75):
        life /= math.log(2 * neighbours.n / size)
        if life * size ** (1 / 3) >= least:
            steadiness = min(size ** (1 / 3), max(neighbours.width(rows) - CHAIN_WIDTH, 0.5))
            found.append(Border(life * steadiness, rows, others, 3 * LASTING))
    return [border for border in found if border.evidence >= least]


def gaps_in(neighbours: Neighbours, least: float) -> list[Border]:
    """The borders of thin groups: gaps that are much wider than any within the group.

    Among m rows that fall at random on a curve the widest gap is about log m spacings, and each
    further spacing is e times less likely.
    """
    n, widths = neighbours.n, np.geomspace(0.3, 4.0, 3 * HANDFUL)
    tree = minimum_spanning_tree(neighbours.lengths)
    labels = np.array(
        [connected_components(_shorter(tree, w), False)[1] for w in [*widths, np.inf]]
    )
    found = (
        Border(math.expm1(life) * math.log(size) - math.log(n / size), rows, others, 1.5 * LASTING)
        for life, size, rows, others in _lives(labels, np.log([*widths, widths[-1]]), SURE)
    )
    return [border for border in found if border.evidence >= least]


def _shorter(tree: sparse.csr_array, width: float) -> sparse.csr_array:
    kept = tree.copy()
    kept.data[kept.data > width] = 0.0
    kept.eliminate_zeros()
    return kept


def _lives(
    labels: np.ndarray, logs: np.ndarray, whole: float
) -> Iterator[tuple[float, int, np.ndarray, np.ndarray]]:
    """For each sizeable group that joins others of like size or larger, in a hierarchy of `labels`
    (levels, n): its life, the size of the smaller side, its rows and theirs.

    It forms at the level where that share of its rows is together.
    """
    sizes = np.array([np.bincount(own)[own] for own in labels])
    for t in range(1, len(labels)):
        sizeable = np.flatnonzero(sizes[t - 1] >= HANDFUL)
        groups = [sizeable[own] for own in members_of(labels[t - 1, sizeable]) if len(own)]
        homes = np.array([labels[t, own[0]] for own in groups], dtype=int)
        for k in np.flatnonzero(np.bincount(homes)[homes] > 1):
            others = np.concatenate(
                [groups[j] for j in np.flatnonzero(homes == homes[k]) if j != k]
            )
            if len(others) >= len(rows := groups[k]) / 3:
                born = (sizes[:t, rows].max(1) >= whole * len(rows)).argmax()
                yield logs[t] - logs[born], min(len(rows), len(others)), rows, others


def parted_by(borders: list[Border], n: int) -> np.ndarray:
    """Labels that differ across each border, and are −1 for the rows that are at none."""
    labels, placed = np.zeros(n, int), np.zeros(n, bool)
    borders = sorted(borders, key=lambda border: -len(border.rows))
    for k, (_, rows, others, _) in enumerate(borders, start=1):
        labels[rows], placed[rows], placed[others] = k, True, True
    for k, (_, rows, *_) in enumerate(borders, start=1):
        if np.mean(left := labels[rows] == k) < 0.25:  # the stragglers between smaller clusters
            placed[rows[left]] = False
    placed &= np.bincount(labels, placed)[labels] >= HANDFUL
    labels[placed] = np.unique(labels[placed], return_inverse=True)[1]
    return np.where(placed, labels, -1)
