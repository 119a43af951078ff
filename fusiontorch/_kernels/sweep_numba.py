"""The batched prox and the fused edge sweeps, compiled by Numba.

Work is cut into chunks whose number depends on the problem alone. Each chunk scatters into its own
buffer and the buffers are added in order, so results do not depend on the number of threads.
"""

import math

import numpy as np
from numba import prange

from fusiontorch._kernels.jit import compiled, threaded, vectorised
from fusiontorch._kernels.pieces import Segments, prox_radius
from fusiontorch._kernels.simd import larger

_TILE = 256  # edges handled between passes over the coordinates; a tile stays in the L1 cache
_EDGES_PER_CHUNK = 8192
_MAX_CHUNKS = 64


@threaded
def prox(x: np.ndarray, table: np.ndarray, step: np.ndarray, out: np.ndarray) -> None:
    """The group prox of each row of x (rows, k), with step (rows,)."""
    for i in prange(len(x)):
        squared = 0.0
        for c in range(x.shape[1]):
            squared += np.float64(x[i, c]) ** 2
        radius = math.sqrt(squared) if x.shape[1] > 1 else abs(np.float64(x[i, 0]))
        factor = prox_radius(table, radius, np.float64(step[i]))[0] / radius if radius else 0.0
        for c in range(x.shape[1]):
            out[i, c] = factor * x[i, c]


def chunk_bounds(n: int, n_edges: int, all_pairs: bool) -> np.ndarray:
    """Where the chunks begin and end: rows for all pairs, positions in the list otherwise."""
    # A chunk must have enough edges to pay for clearing and adding its n-sized buffer.
    affordable = n_edges // max(_EDGES_PER_CHUNK, (32 if all_pairs else 2) * n)
    count = min(_MAX_CHUNKS, 1 << max(affordable.bit_length() - 1, 0))
    share = np.linspace(0, 1, count + 1)
    return np.rint(n * (1 - np.sqrt(1 - share)) if all_pairs else n_edges * share).astype(np.int64)


@vectorised
def _leftover(radius: float, segments: Segments) -> float:
    left = radius
    for s in range(len(segments) // 3):
        start, slope, intercept = segments[3 * s], segments[3 * s + 1], segments[3 * s + 2]
        left = slope * radius + intercept if radius > start else left
    return left


@vectorised
def _to_factors(
    squares: np.ndarray, segments: Segments, caps: np.ndarray, first: int, step: float
) -> None:
    """Replace squared radii by the share of each point that the prox leaves over."""
    one = squares.dtype.type(1)
    if len(caps):
        tile = caps[first : first + len(squares)]
        for j in range(len(squares)):
            radius, cap = math.sqrt(squares[j]), step * tile[j]
            squares[j] = cap / radius if radius > cap else one
    else:
        for j in range(len(squares)):
            radius = math.sqrt(squares[j])
            squares[j] = _leftover(radius, segments) / radius if radius > segments[0] else one


@vectorised
def _scalar_row(
    own: float,
    others: np.ndarray,
    dual: np.ndarray,
    scatter: np.ndarray,
    segments: Segments,
) -> tuple[float, float]:
    """All of one row's edges when k = 1, which needs neither square roots nor tiles."""
    total = worst = dual.dtype.type(0)
    for j in range(len(others)):
        point = own - others[j] + dual[j]
        left = math.copysign(_leftover(abs(point), segments), point)
        worst = larger(worst, abs(left - dual[j]))
        dual[j] = left
        scatter[j] -= left
        total += left
    return total, worst


@vectorised
def _add_squares(own: float, others: np.ndarray, dual: np.ndarray, squares: np.ndarray) -> None:
    for j in range(len(others)):
        point = own - others[j] + dual[j]
        squares[j] += point * point


@vectorised
def _shrink_tile(
    own: float, others: np.ndarray, dual: np.ndarray, scatter: np.ndarray, factors: np.ndarray
) -> tuple[float, float]:
    total = worst = dual.dtype.type(0)
    for j in range(len(others)):
        left = factors[j] * (own - others[j] + dual[j])
        worst = larger(worst, abs(left - dual[j]))
        dual[j] = left
        scatter[j] -= left
        total += left
    return total, worst


@compiled
def _sweep_rows(
    top: int,
    bottom: int,
    theta: np.ndarray,
    dual: np.ndarray,
    segments: Segments,
    caps: np.ndarray,
    step: float,
    scatter: np.ndarray,
) -> float:
    k, n = theta.shape
    buffer, worst = np.empty(_TILE, theta.dtype), 0.0
    for i in range(top, bottom):
        offset = i * (2 * n - i - 1) // 2 - i - 1  # edge (i, j) is at offset + j
        if k == 1 and not len(caps):
            row = dual[0, offset + i + 1 : offset + n]
            total, change = _scalar_row(
                theta[0, i], theta[0, i + 1 :], row, scatter[0, i + 1 :], segments
            )
            scatter[0, i] += total
            worst = max(worst, change)
            continue
        for low in range(i + 1, n, _TILE):
            high = min(low + _TILE, n)
            first, last = offset + low, offset + high
            tile = buffer[: high - low]
            tile[:] = 0
            for c in range(k):
                _add_squares(theta[c, i], theta[c, low:high], dual[c, first:last], tile)
            _to_factors(tile, segments, caps, first, step)
            for c in range(k):
                total, change = _shrink_tile(
                    theta[c, i], theta[c, low:high], dual[c, first:last], scatter[c, low:high], tile
                )
                scatter[c, i] += total
                worst = max(worst, change)
    return worst


@vectorised
def _sweep_list(
    top: int,
    bottom: int,
    theta: np.ndarray,
    dual: np.ndarray,
    edges: np.ndarray,
    weights: np.ndarray,
    segments: Segments,
    caps: np.ndarray,
    step: float,
    scatter: np.ndarray,
) -> float:
    k = len(theta)
    points, buffer = np.empty((k, _TILE), theta.dtype), np.empty(_TILE, theta.dtype)
    worst = dual.dtype.type(0)
    for first in range(top, bottom, _TILE):
        last = min(first + _TILE, bottom)
        pairs, weight, tile = edges[first:last], weights[first:last], buffer[: last - first]
        tile[:] = 0
        for c in range(k):
            values, old, point = theta[c], dual[c, first:last], points[c]
            for e in range(len(tile)):
                point[e] = values[pairs[e, 0]] - values[pairs[e, 1]] + old[e]
                tile[e] += point[e] * point[e]
        _to_factors(tile, segments, caps, first, step)
        for c in range(k):
            nodes, old, point = scatter[c], dual[c, first:last], points[c]
            for e in range(len(tile)):
                left = tile[e] * point[e]
                worst = larger(worst, abs(left - old[e]))
                old[e] = left
                point[e] = weight[e] * left
            for e in range(len(tile)):
                nodes[pairs[e, 0]] += point[e]
                nodes[pairs[e, 1]] -= point[e]
    return worst


@threaded
def sweep(
    theta: np.ndarray,
    dual: np.ndarray,
    edges: np.ndarray,
    weights: np.ndarray,
    segments: Segments,
    caps: np.ndarray,
    step: float,
    bounds: np.ndarray,
    scatters: np.ndarray,
    worsts: np.ndarray,
) -> None:
    """One pass over the edges, or over all pairs if `edges` is empty. See `Sweep`.

    The leftover comes from `segments` or, if `caps` is not empty, is at most step·caps[e].
    `edges` is unsigned, which spares the test for negative indices.
    """
    for chunk in prange(len(worsts)):
        top, bottom, scatter = bounds[chunk], bounds[chunk + 1], scatters[chunk]
        if len(edges):
            worsts[chunk] = _sweep_list(
                top, bottom, theta, dual, edges, weights, segments, caps, step, scatter
            )
        else:
            worsts[chunk] = _sweep_rows(top, bottom, theta, dual, segments, caps, step, scatter)
