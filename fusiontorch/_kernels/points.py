"""Points against the centres of groups, without an array of every residual.

The points y are (q, n), so that the innermost loops run along the rows.
"""

import math

import numpy as np

from fusiontorch._kernels.jit import vectorised

_BLOCK = 256  # rows, which stay in the nearest cache
_NO_SAY = 1e-12  # of the mean weight in a group; with many groups, most rows have less in each


@vectorised
def squared_distances(y: np.ndarray, centres: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """|R·(y − c)|², (K, n). The roots R are lower triangles, (K, q, q) or one for all."""
    (q, n), count = y.shape, len(centres)
    squares, white = np.zeros((count, n)), np.empty((q, _BLOCK))
    for first in range(0, n, _BLOCK):
        last = min(first + _BLOCK, n)
        for k in range(count):
            root, total = roots[min(k, len(roots) - 1)], squares[k, first:last]
            for a in range(q):
                own, centre = white[a], 0.0
                for b in range(a + 1):
                    centre += root[a, b] * centres[k, b]
                for b in range(a + 1 if k < len(roots) else 0):
                    entry, values = root[a, b], y[b, first:last]
                    for i in range(len(values)):
                        own[i] = entry * values[i] + (own[i] if b else 0.0)
                for i in range(len(total)):
                    total[i] += (own[i] - centre) ** 2
    return squares


@vectorised
def scatter_sums(y: np.ndarray, centres: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w·(y − c)(y − c)ᵀ for each centre, (K, q, q), from weights (K, n)."""
    (q, n), count = y.shape, len(centres)
    sums, scaled = np.zeros((count, q, q)), np.empty((q, n))
    rows, roots = np.empty(n, np.uint64), np.empty(n)
    for k in range(count):
        mass, used = 0.0, 0
        for i in range(n):
            mass += weights[k, i]
        for i in range(n):
            rows[used] = i
            used += weights[k, i] * n > _NO_SAY * mass
        for i in range(used):
            roots[i] = math.sqrt(weights[k, rows[i]])
        for a in range(q):
            for i in range(used):
                scaled[a, i] = roots[i] * (y[a, rows[i]] - centres[k, a])
            for b in range(a + 1):
                total = 0.0
                for i in range(used):
                    total += scaled[a, i] * scaled[b, i]
                sums[k, a, b] = sums[k, b, a] = total
    return sums
