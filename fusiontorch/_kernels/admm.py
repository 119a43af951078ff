"""Whole ADMM iterations in one compiled call.

On a small problem the sweep takes microseconds and a torch iteration takes a millisecond of
Python. This loop mirrors `splitting._admm_steps.torch_steps`, which is its reference.
"""

import math
from typing import NamedTuple

import numpy as np

from fusiontorch._kernels import sweep_numba
from fusiontorch._kernels.jit import compiled, vectorised
from fusiontorch._kernels.pieces import Segments
from fusiontorch._kernels.simd import dot


class RowFactor(NamedTuple):
    """The inverse of the system for Θ, in one of three forms. The unused fields are empty."""

    total: float = 0.0  # all pairs: the three fields of `Woodbury`
    bz: np.ndarray = np.empty((0, 0))
    capacitance: np.ndarray = np.empty((0, 0))
    inverse: np.ndarray = np.empty((0, 0))  # dense
    permutation: np.ndarray = np.empty(0, np.uint32)  # sparse: LDLᵀ, with L by columns
    pivots: np.ndarray = np.empty(0)
    starts: np.ndarray = np.empty(0, np.int64)
    rows: np.ndarray = np.empty(0, np.uint32)
    values: np.ndarray = np.empty(0)


class Regression(NamedTuple):
    """The data and the linear step, in float64. See `splitting._linear` for the last four."""

    z: np.ndarray  # (n, d)
    target: np.ndarray  # (n, q): y less the offset
    weight: np.ndarray  # (n,): each row's curvature in the linear step
    x: np.ndarray  # (p, n), less what z explains
    overlap: np.ndarray  # (d, p)
    response: np.ndarray  # (p, n·d)
    schur_inverse: np.ndarray  # (p, p)


@vectorised
def _solve_rows(factor: RowFactor, z: np.ndarray, g: np.ndarray, out: np.ndarray) -> None:
    """One right-hand side, flattened to (n·d,)."""
    n, d = z.shape
    if len(factor.bz):
        common, summed = np.zeros(d), np.zeros(d)
        for _ in range(2):  # first to find the common part, then with it
            for c in range(d):
                common[c] = dot(factor.capacitance[c], summed)
            for i in range(n):
                along = 0.0
                for c in range(d):
                    along += z[i, c] * (g[i * d + c] + common[c])
                for c in range(d):
                    through = g[i * d + c] + common[c] - factor.bz[i, c] * along
                    summed[c] += through
                    out[i * d + c] = through / factor.total
    elif len(factor.inverse):
        for i in range(len(g)):
            out[i] = dot(factor.inverse[i], g)
    else:
        work, rows, values = np.empty(len(g)), factor.rows, factor.values
        for i in range(len(g)):
            work[factor.permutation[i]] = g[i]
        for j in range(len(g)):
            known = work[j]
            for e in range(factor.starts[j], factor.starts[j + 1]):
                work[rows[e]] -= values[e] * known
        for j in range(len(g) - 1, -1, -1):
            known = work[j] / factor.pivots[j]
            for e in range(factor.starts[j], factor.starts[j + 1]):
                known -= values[e] * work[rows[e]]
            work[j] = known
        for i in range(len(g)):
            out[i] = work[factor.permutation[i]]


@compiled
def _errors(theta: np.ndarray, beta: np.ndarray, data: Regression, out: np.ndarray) -> None:
    """η − y, as (q, n)."""
    n, d, q = theta.shape
    pooled = np.empty(d)
    for r in range(q):
        for c in range(d):
            pooled[c] = 0.0
            for k in range(len(beta)):
                pooled[c] += data.overlap[c, k] * beta[k, r]
        for i in range(n):
            error = -data.target[i, r]
            for c in range(d):
                error += data.z[i, c] * (theta[i, c, r] + pooled[c])
            out[r, i] = error
        for k in range(len(beta)):
            slope = beta[k, r]
            for i in range(n):
                out[r, i] += slope * data.x[k, i]


@compiled
def _split_loss(
    errors: np.ndarray, dual: np.ndarray, gain: float, low: float, high: float, radial: bool
) -> float:
    """Update the loss's dual, and replace each error by 2u_new − u_old."""
    (q, n), change = errors.shape, 0.0
    for i in range(n):
        factor = gain
        if radial:
            squared = 0.0
            for r in range(q):
                squared += (errors[r, i] + dual[i, r]) ** 2
            factor = min(gain, high / math.sqrt(squared)) if squared else gain
        for r in range(q):
            left = min(max(factor * (errors[r, i] + dual[i, r]), low), high)
            change = max(change, abs(left - dual[i, r]))
            errors[r, i] = 2 * left - dual[i, r]
            dual[i, r] = left
    return change


@compiled
def _linear_step(
    theta: np.ndarray,
    beta: np.ndarray,
    drive: np.ndarray,
    g: np.ndarray,
    data: Regression,
    factor: RowFactor,
) -> None:
    """Move one response's Θ (n, d) and B (p,), given the drives on η (n,) and on Θ (n·d,)."""
    (n, d), p = theta.shape, len(beta)
    move, reduced, pooled = np.empty(n * d), np.empty(p), np.zeros(d)
    _solve_rows(factor, data.z, g, move)
    for k in range(p):
        reduced[k] = dot(data.x[k], drive) - dot(data.response[k], g)
    for k in range(p):
        slope = dot(data.schur_inverse[k], reduced)
        beta[k] -= slope
        for c in range(d):
            pooled[c] += data.overlap[c, k] * slope
        for i in range(n * d):
            move[i] -= slope * data.response[k, i]
    for i in range(n):
        for c in range(d):
            theta[i, c] -= move[i * d + c] - pooled[c]


@compiled
def iterate(
    count: int,
    theta: np.ndarray,
    beta: np.ndarray,
    edge_dual: np.ndarray,
    scatter: np.ndarray,
    loss_dual: np.ndarray,
    data: Regression,
    factor: RowFactor,
    lengths: np.ndarray,
    clip: tuple[float, float, float, bool],
    rho: float,
    link: float,
    size: int,
    edges: np.ndarray,
    weights: np.ndarray,
    segments: Segments,
    caps: np.ndarray,
    step: float,
    bounds: np.ndarray,
) -> tuple[float, float, float, float, float, float]:
    """Run `count` iterations in place, and return the `Readings` of the last.

    The loss is squared if `loss_dual` is empty, and otherwise split off, with `clip` describing
    what its prox leaves over. `size` coordinates fuse as one; `caps` has a row for each such
    block. `link` is the weight of all pairs, and the rest is as in `sweep_numba.sweep`.
    """
    n, d, q = theta.shape
    columns, fresh = np.empty((d * q, n), theta.dtype), np.empty((d * q, n))
    partial = np.empty((len(bounds) - 1, size, n), theta.dtype)
    worsts = np.empty(len(partial), theta.dtype)
    drives, g = np.empty((q, n)), np.empty(n * d)
    edge_change = loss_change = 0.0
    for _ in range(count):
        for i in range(n):
            for c in range(d * q):
                columns[c, i], fresh[c, i] = theta[i, c // q, c % q], 0.0
        edge_change = 0.0
        for part in range(d * q // size):
            low, high = part * size, (part + 1) * size
            partial.fill(0)
            block, dual = columns[low:high], edge_dual[low:high]
            sweep_numba.sweep(
                block, dual, edges, weights, segments, caps[part], step, bounds, partial, worsts
            )
            for chunk in range(len(partial)):
                edge_change = max(edge_change, worsts[chunk])
                for c in range(size):
                    for i in range(n):
                        fresh[low + c, i] += link * partial[chunk, c, i]
        _errors(theta, beta, data, drives)
        if len(loss_dual):
            loss_change = _split_loss(drives, loss_dual, *clip)
        for r in range(q):
            for i in range(n):
                drives[r, i] *= data.weight[i]
                for c in range(d):
                    pull = rho * (2 * fresh[c * q + r, i] - scatter[i, c, r])
                    g[i * d + c] = pull + data.z[i, c] * drives[r, i]
                    scatter[i, c, r] = fresh[c * q + r, i]
            _linear_step(theta[:, :, r], beta[:, r], drives[r], g, data, factor)

    on_theta = on_beta = top = total = 0.0
    for r in range(q):
        for i in range(n):
            if len(loss_dual):
                drives[r, i] = data.weight[i] * loss_dual[i, r]
            top = max(top, abs(drives[r, i]))
            total += abs(drives[r, i]) + 0 * theta[i, 0, r]  # so that a NaN is not lost
            for c in range(d):
                on_theta = max(on_theta, abs(rho * scatter[i, c, r] + data.z[i, c] * drives[r, i]))
        for k in range(len(beta)):
            on_beta = max(on_beta, abs(dot(data.x[k], drives[r])) / lengths[k])
    return on_theta, on_beta, top, total / (n * q), edge_change, loss_change
