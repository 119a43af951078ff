"""Reading partitions off a path."""

import math

import numpy as np

from fusiontorch._solve.path import Path
from fusiontorch._solve.solution import Solution
from fusiontorch._tuning import MIN_COVERAGE, SMALLEST_GROUP, SURE, TINY_SHARE


def sizeable_groups(solution: Solution) -> np.ndarray:
    """The solution's groups that are not tiny, as columns of a mask (n, groups).

    Rows in tiny groups count as unassigned: in the tails they are outliers, not subgroups.
    """
    labels = solution.labels.numpy()
    sizes = np.bincount(labels)
    return labels[:, None] == np.flatnonzero(sizes >= max(2, TINY_SHARE * len(labels)))


def partitions_on(path: Path) -> list[np.ndarray]:
    """For each number of sizeable groups on the path, the memberships (K, n) with the most rows."""
    best: dict[int, np.ndarray] = {}
    for solution in path:
        members = sizeable_groups(solution).T
        covered, (count, n) = members.sum(), members.shape
        if covered >= MIN_COVERAGE * n and (count not in best or covered > best[count].sum()):
            best[count] = members
    return [best[count] for count in sorted(best)]


def pieces_on(path: Path, q: int) -> list[np.ndarray]:
    """Memberships (K, n) in small groups that cover the rows, and so can tile a thin shape."""
    found: list[np.ndarray] = []
    for solution in path:
        labels = solution.labels.numpy()
        sizes = np.bincount(labels)
        kept = np.flatnonzero(sizes >= SMALLEST_GROUP)
        roomy = len(kept) * (q + 1) * (q + 2) <= len(labels)  # two rows for each parameter
        halved = len(kept) <= (len(found[-1]) / 2 if found else 2 * math.isqrt(len(labels)))
        if len(kept) > 1 and roomy and halved and sizes[kept].sum() >= SURE * len(labels):
            found.append(labels == kept[:, None])
    return found


def scores_along(path: Path, by_count: dict[int, float]) -> np.ndarray:
    """At each λ, the score of the best model with as many groups as are sizeable there."""
    partitions = map(sizeable_groups, path)
    counts = (m.shape[1] if m.sum() >= MIN_COVERAGE * len(m) else 0 for m in partitions)
    return np.array([by_count.get(count, np.inf) for count in counts])
