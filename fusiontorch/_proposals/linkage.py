"""A path as a hierarchy, in SciPy's format."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.cluster import hierarchy

from fusiontorch._data.sampling import members_of
from fusiontorch._kernels import fused_labels
from fusiontorch._solve.path import Path
from fusiontorch._tuning import FEW_ROWS, MANY_ROWS

Level = tuple[float, np.ndarray, np.ndarray]  # λ, the labels, and each row's Θ just before


def linkage(path: Path, points: np.ndarray, clusters: np.ndarray | None = None) -> np.ndarray:
    """The linkage matrix of the rows, whose unfused positions are `points`. Heights are λ.

    Merges between two values of λ are spread over that interval, nearest first, so a cut exists
    for every number of groups. Given `clusters`, no merge crosses them until all are complete.
    """
    if not path[0].approximate or len(points) <= 2 * MANY_ROWS:
        return _traced(path, points, clusters, np.ones(len(points)))
    # The rows that one row stands for join it first, at height 0.
    n, atoms = len(points), path[0].labels.numpy()
    atoms = atoms if clusters is None else atoms * (clusters.max() + 1) + clusters
    order = atoms.argsort(kind="stable")
    _, starts, sizes = np.unique(atoms[order], return_index=True, return_counts=True)
    ranks, count = np.arange(n) - np.repeat(starts, sizes), len(starts)
    nodes = np.where(ranks, n - 1 + (ranks > 0).cumsum(), order)  # each atom's, so far
    (later,) = ranks.nonzero()
    chains = np.column_stack([order[later], nodes[later - 1], 0 * later, ranks[later] + 1])
    firsts = order[starts]
    own = None if clusters is None else clusters[firsts]
    above = _traced(path._for_rows(firsts), points[firsts], own, sizes)
    names = np.r_[nodes[starts + sizes - 1], 2 * n - count + np.arange(count - 1)]
    above[:, :2] = names[above[:, :2].astype(np.int64)]
    matrix = np.vstack([chains, above])
    matrix[:, :2].sort(axis=1)
    return matrix


def _traced(
    path: Path, points: np.ndarray, clusters: np.ndarray | None, counts: np.ndarray
) -> np.ndarray:
    levels = _levels(path, points)
    if clusters is not None:
        levels = _within_then_between(levels, clusters)
    nodes, sizes, merges, floor = np.arange(len(points)), counts.tolist(), list[list[float]](), 0.0
    for lam, labels, theta in levels:
        names, firsts, members = np.unique(nodes, return_index=True, return_inverse=True)
        labels = _joined(members, labels)
        groups = [g for g in members_of(labels[firsts]) if len(g) > 1]
        trees = [_tree(theta[firsts[g]]) for g in groups]
        steps = sorted((tree[s, 2], t, s) for t, tree in enumerate(trees) for s in range(len(tree)))
        known = [names[g].tolist() for g in groups]
        for rank, (_, t, s) in enumerate(steps, start=1):
            a, b = sorted(known[t][int(child)] for child in trees[t][s, :2])
            known[t].append(len(sizes))
            sizes.append(sizes[a] + sizes[b])
            merges.append([a, b, floor + (lam - floor) * rank / len(steps), sizes[-1]])
        for g, created in zip(groups, known, strict=True):
            names[g] = created[-1]
        nodes, floor = names[members], lam
    return np.array(merges, dtype=float).reshape(-1, 4)


def cut(matrix: np.ndarray, count: int) -> np.ndarray:
    """The labels after all but the last `count` − 1 merges."""
    n = len(matrix) + 1
    parents = np.repeat(np.arange(n, 2 * n - count), 2)
    edges = np.column_stack([matrix[: n - count, :2].astype(np.int64).ravel(), parents])
    return fused_labels(np.zeros((2 * n - count, 1)), edges, 0.0)[:n]


def _levels(path: Path, points: np.ndarray) -> Iterator[Level]:
    """The path's partitions, then one group in case the graph allows no such end."""
    for solution in path:
        yield solution.lam, solution.labels.numpy(), points
        points = solution.theta.flatten(1).numpy()
    yield 2 * path[-1].lam, np.zeros(len(points), np.int64), points


def _within_then_between(levels: Iterator[Level], clusters: np.ndarray) -> Iterator[Level]:
    """Two clusters merge where most of the rows of both are in one group."""
    groups, floor, complete = members_of(clusters), 0.0, False
    for lam, labels, theta in levels:
        homes = np.array([np.bincount(labels[g]).argmax() for g in groups])
        held = np.array([np.mean(labels[g] == k) > 0.5 for g, k in zip(groups, homes, strict=True)])
        homes = np.where(held, homes, -1 - np.arange(len(groups)))
        if not complete and (len(np.unique(homes)) < len(groups) or not labels.any()):
            complete = True
            yield (floor + lam) / 2, clusters, theta
        if complete:
            centres = np.array([np.median(theta[g], axis=0) for g in groups])
            yield lam, homes[clusters], centres[clusters]
        else:
            yield lam, labels * len(groups) + clusters, theta
        floor = lam


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The finest partition that both refine. On a path, rows can also come apart again."""
    rows, edges = np.arange(len(first)), []
    for labels in (first, second):
        _, leaders, members = np.unique(labels, return_index=True, return_inverse=True)
        edges.append(np.column_stack([rows, leaders[members]]))
    return fused_labels(np.zeros((len(rows), 1)), np.concatenate(edges), 0.0)


def _tree(points: np.ndarray) -> np.ndarray:
    """The order in which nodes join: by average linkage or, if many, outwards from the middle."""
    if 2 < len(points) <= 2 * FEW_ROWS:
        return hierarchy.linkage(points, "average")
    distances = np.linalg.norm(points - points.mean(0), axis=1)
    order = distances.argsort()
    grown = itertools.chain(order[:1], range(len(order), 2 * len(order) - 2))
    return np.column_stack([list(grown), order[1:], 2 * distances[order[1:]]])
