"""Between the rows and a vector of unknowns, whose entry slots[i, a, j] enters η_ij times z_ia."""

import numpy as np

from fusiontorch._kernels.jit import compiled


@compiled
def gather(slots: np.ndarray, z: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
    """η, (n, q)."""
    n, d, q = slots.shape
    eta = np.zeros((n, q))
    for i in range(n):
        for a in range(d):
            for j in range(q):
                eta[i, j] += z[i, a] * unknowns[slots[i, a, j]]
    return eta


@compiled
def scatter(slots: np.ndarray, z: np.ndarray, on_eta: np.ndarray, out: np.ndarray) -> None:
    """Add the transpose of `gather`, applied to `on_eta`, to `out`."""
    n, d, q = slots.shape
    for i in range(n):
        for a in range(d):
            for j in range(q):
                out[slots[i, a, j]] += z[i, a] * on_eta[i, j]


@compiled
def add_curvature(
    z: np.ndarray, blocks: np.ndarray, pairs: np.ndarray, places: np.ndarray, values: np.ndarray
) -> None:
    """Add z_ia·z_ib·blocks[i, j, k] to values[places[i, t]], for each pairs[t] = (a, b, j, k)."""
    for i in range(len(z)):
        for t in range(len(pairs)):
            a, b, j, k = pairs[t, 0], pairs[t, 1], pairs[t, 2], pairs[t, 3]
            values[places[i, t]] += z[i, a] * z[i, b] * blocks[i, j, k]


@compiled
def coupling(
    slots: np.ndarray, z: np.ndarray, blocks: np.ndarray, columns: np.ndarray, size: int
) -> np.ndarray:
    """The Hessian's entries between B (p, q) and the `size` other unknowns, as (p·q, size).

    `blocks` (n, q, q) are the rows' Hessians; (n, q, 1) are their diagonals. `columns` is (p, n).
    """
    n, d, q = slots.shape
    out, full = np.zeros((len(columns) * q, size)), blocks.shape[2] == q
    for c in range(len(columns)):
        for i in range(n):
            for j in range(q):
                for k in range(blocks.shape[2]):
                    entry, row = columns[c, i] * blocks[i, j, k], c * q + (k if full else j)
                    for a in range(d):
                        out[row, slots[i, a, j]] += z[i, a] * entry
    return out
