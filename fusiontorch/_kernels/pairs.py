"""Choosing among pairs of points: those that are near, and those that are tied most stiffly."""

import numpy as np

from fusiontorch._kernels.jit import compiled, vectorised


@vectorised
def near(
    points: np.ndarray,
    ends: np.ndarray,
    first: int,
    last: int,
    reach: float,
    heads: np.ndarray,
    tails: np.ndarray,
) -> int:
    """Count the pairs (a, b) within `reach`, with first ≤ a < last and a < b < ends[a].

    They are also written to `heads` and `tails`, as far as those have room.
    """
    found = 0
    for a in range(first, last):
        for b in range(np.uint64(a + 1), np.uint64(ends[a])):
            squared = 0.0
            for c in range(points.shape[1]):
                squared += (points[a, c] - points[b, c]) ** 2
            if found < len(heads):
                heads[found], tails[found] = a, b
            found += squared <= reach * reach
    return found


@compiled
def stiffest(
    count: int, heads: np.ndarray, tails: np.ndarray, stiffness: np.ndarray, each: int
) -> np.ndarray:
    """The numbers of the `each` stiffest edges at every node, (count, each), or −1 for none."""
    edges, values = np.full((count, each), -1), np.zeros((count, each))
    for e in range(len(heads)):
        for v in (heads[e], tails[e]):
            k = each - 1
            if stiffness[e] > values[v, k]:
                while k and stiffness[e] > values[v, k - 1]:
                    edges[v, k], values[v, k] = edges[v, k - 1], values[v, k - 1]
                    k -= 1
                edges[v, k], values[v, k] = e, stiffness[e]
    return edges
