"""Reading partitions off a path."""

import numpy as np

from fusiontorch._path import Path
from fusiontorch._solution import Solution

TINY_SHARE = 0.03

_MIN_COVERAGE = 0.7  # of the rows, by groups that are not tiny


def sizeable_groups(solution: Solution) -> np.ndarray:
    """The solution's groups that are not tiny, as columns of a mask (n, groups).

    Rows in tiny groups count as unassigned: in the tails they are outliers, not subgroups.
    """
    labels = solution.labels.numpy()
    sizes = np.bincount(labels)
    return labels[:, None] == np.flatnonzero(sizes >= max(2, TINY_SHARE * len(labels)))


def partitions_on(path: Path, max_groups: int) -> dict[int, tuple[np.ndarray, Solution]]:
    """For each number of sizeable groups on the path, the partition that covers the most rows."""
    best: dict[int, tuple[np.ndarray, Solution]] = {}
    for solution in path:
        members = sizeable_groups(solution)
        covered, (n, count) = members.sum(), members.shape
        enough = covered >= _MIN_COVERAGE * n and 2 <= count <= max_groups
        if enough and (count not in best or covered > best[count][0].sum()):
            best[count] = members, solution
    return best


def scores_along(path: Path, by_count: dict[int, float]) -> np.ndarray:
    """At each λ, the score of the best model with as many groups as are sizeable there."""
    partitions = map(sizeable_groups, path)
    counts = (m.shape[1] if m.sum() >= _MIN_COVERAGE * len(m) else 0 for m in partitions)
    return np.array([by_count.get(count, np.inf) for count in counts])
