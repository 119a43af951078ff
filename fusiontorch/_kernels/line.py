"""Fusion of scalars over all pairs, in O(n log n) time and O(n) memory.

Once θ is sorted, Σ|θ_i − θ_j| is linear, so its prox is an isotonic regression. A concave
piecewise-quadratic penalty is that term plus a remainder whose gradient comes from running sums.
"""

import math

import numpy as np
from numba import njit

from fusiontorch._kernels.pieces import CONSTANT, LINEAR, QUADRATIC, START

_compiled = njit(cache=True, nogil=True, error_model="numpy")


def pair_sum(values: np.ndarray, table: np.ndarray) -> float:
    """Σ_{i<j} penalty(|values_i − values_j|)."""
    levels, counts = np.unique(values, return_counts=True)
    return _pair_sum(levels.astype(np.float64), counts.astype(np.float64), table)


@_compiled
def _running_sums(levels: np.ndarray, counts: np.ndarray, sums: np.ndarray) -> float:
    """Fill sums (3, levels + 1) with running counts, first and second moments about a centre.

    They grow outwards from the middle, so that outliers do not cost the bulk its digits.
    """
    middle = len(levels) // 2
    sums[:, middle] = 0.0
    for g in range(middle, len(levels)):
        x = levels[g] - levels[middle]
        sums[0, g + 1] = sums[0, g] + counts[g]
        sums[1, g + 1] = sums[1, g] + counts[g] * x
        sums[2, g + 1] = sums[2, g] + counts[g] * x * x
    for g in range(middle - 1, -1, -1):
        x = levels[g] - levels[middle]
        sums[0, g] = sums[0, g + 1] - counts[g]
        sums[1, g] = sums[1, g + 1] - counts[g] * x
        sums[2, g] = sums[2, g + 1] - counts[g] * x * x
    return levels[middle]


@_compiled
def _pair_sum(levels: np.ndarray, counts: np.ndarray, table: np.ndarray) -> float:
    size, total = len(levels), 0.0
    sums = np.empty((3, size + 1))
    centre = _running_sums(levels, counts, sums)
    for k in range(len(table)):
        end = table[k + 1, START] if k + 1 < len(table) else math.inf
        near = far = 0  # levels[near:far] lie above level g by a distance within piece k
        for g in range(size):
            while near < size and levels[near] - levels[g] <= table[k, START]:
                near += 1
            while far < size and levels[far] - levels[g] <= end:
                far += 1
            x = levels[g] - centre
            count, first = sums[0, far] - sums[0, near], sums[1, far] - sums[1, near]
            second = sums[2, far] - sums[2, near]
            total += counts[g] * (
                table[k, CONSTANT] * count
                + table[k, LINEAR] * (first - count * x)
                + table[k, QUADRATIC] * (second - 2 * first * x + count * x * x)
            )
    return total


@_compiled
def _concave_gradient(
    levels: np.ndarray, counts: np.ndarray, table: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """The gradient of Σ_{i<j} [penalty(t) − penalty′(0)·t], for a row at each sorted level.

    Past each knot the slope changes by a linear function of the distance, so each knot adds one
    sum over the rows far enough below and one over those far enough above.
    """
    size = len(levels)
    centre = _running_sums(levels, counts, sums)
    out[:size] = 0.0
    for k in range(len(table)):
        linear = table[k, LINEAR] - table[max(k - 1, 0), LINEAR]
        bend = 2 * (table[k, QUADRATIC] - (table[k - 1, QUADRATIC] if k else 0.0))
        if linear == 0 and bend == 0:
            continue
        below = above = 0
        for g in range(size):
            while levels[g] - levels[below] > table[k, START]:
                below += 1
            while above < size and levels[above] - levels[g] <= table[k, START]:
                above += 1
            n_below, n_above = sums[0, below] - sums[0, 0], sums[0, size] - sums[0, above]
            out[g] += linear * (n_below - n_above)
            # The bends cancel beyond the last knot, so summing over the near rows with the
            # opposite sign gives the same total and keeps distant outliers out of it.
            n_near, near = sums[0, above] - sums[0, below], sums[1, above] - sums[1, below]
            out[g] -= bend * (n_near * (levels[g] - centre) - near)


@_compiled
def _sort(keys: np.ndarray, order: np.ndarray) -> None:
    """Sort `keys` and carry `order` along. Between iterations few rows change places."""
    budget = 16 * len(keys)
    for i in range(1, len(keys)):
        key, row, j = keys[i], order[i], i
        while j > 0 and keys[j - 1] > key:
            keys[j], order[j] = keys[j - 1], order[j - 1]
            j -= 1
        keys[j], order[j] = key, row
        budget -= i - j
        if budget < 0:
            ranks = np.argsort(keys, kind="mergesort")
            sorted_keys, sorted_order = keys[ranks], order[ranks]
            for r in range(len(keys)):
                keys[r], order[r] = sorted_keys[r], sorted_order[r]
            return


@_compiled
def _fuse_sorted(keys: np.ndarray, pull: float, levels: np.ndarray, counts: np.ndarray) -> int:
    """The prox of pull·Σ|θ_i − θ_j| at sorted keys, as levels and counts; returns how many."""
    n, size = len(keys), 0
    for i in range(n):
        total, count = keys[i] - pull * (2 * i + 1 - n), 1.0
        while size and levels[size - 1] * count >= total * counts[size - 1]:
            size -= 1
            total += levels[size]
            count += counts[size]
        levels[size], counts[size] = total, count
        size += 1
    for g in range(size):
        levels[g] /= counts[g]
    return size


@_compiled
def _distinct(keys: np.ndarray, levels: np.ndarray, counts: np.ndarray) -> int:
    size = 0
    for i in range(len(keys)):
        if not size or keys[i] > levels[size - 1]:
            levels[size], counts[size] = keys[i], 0.0
            size += 1
        counts[size - 1] += 1
    return size


@njit(cache=True, fastmath=True)
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@njit(cache=True, fastmath=True)
def _add_scaled(out: np.ndarray, factor: float, x: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += factor * x[i]


@_compiled
def descend(
    theta: np.ndarray,
    coef: np.ndarray,
    order: np.ndarray,
    basis: np.ndarray,
    target: np.ndarray,
    stiffness: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    table: np.ndarray,
    max_iter: int,
    tol: float,
) -> tuple[int, float]:
    """Minimise Σ_i loss_i(target_i − θ_i − basis_iᵀ·coef) + Σ_{i<j} penalty(θ_i − θ_j).

    The loss has the derivative clip(stiffness_i·r, low_i, high_i), the rows of basis (p, n) are
    orthonormal and the penalty is concave. `theta`, `coef` and `order`, a guess at the ranking
    of θ, are updated in place. Returns the number of iterations and the largest force left
    unbalanced; it stops once that is at most `tol`.

    Each iteration is a proximal gradient step, with momentum, on the objective with the concave
    remainder linearised. It works in θ and pooled = coef + basis·θ, in which the loss's curvature
    is at most max(stiffness) in every direction.
    """
    n, p = len(theta), len(coef)
    step = 1 / stiffness.max()
    convex = len(table) == 1
    keys, levels, counts = np.empty(n), np.empty(n), np.empty(n)
    sums, tilt = np.empty((3, n + 1)), np.zeros(n)
    ahead, force, point = theta.copy(), np.empty(n), np.empty(n)
    pooled = np.empty(p)
    for c in range(p):
        pooled[c] = coef[c] + _dot(basis[c], theta)
    pooled_ahead, pooled_force = pooled.copy(), np.empty(p)
    for r in range(n):
        keys[r] = theta[order[r]]
    _sort(keys, order)
    size = _distinct(keys, levels, counts)

    age, unbalanced = 0, math.inf
    for iteration in range(1, max_iter + 1):
        for i in range(n):
            force[i] = target[i] - ahead[i]
        for c in range(p):
            _add_scaled(force, _dot(basis[c], ahead) - pooled_ahead[c], basis[c])
        for i in range(n):
            force[i] = min(max(stiffness[i] * force[i], low[i]), high[i])
            point[i] = ahead[i] + step * force[i]
        for c in range(p):
            pooled_force[c] = _dot(basis[c], force)
            _add_scaled(point, -step * pooled_force[c], basis[c])

        if not convex:
            _concave_gradient(levels[:size], counts, table, sums, tilt)
        r = 0
        for g in range(size):
            for _ in range(int(counts[g])):
                keys[r] = point[order[r]] - step * tilt[g]
                r += 1
        _sort(keys, order)
        old_size, size = size, _fuse_sorted(keys, step * table[0, LINEAR], levels, counts)
        r = 0
        for g in range(size):
            for _ in range(int(counts[g])):
                point[order[r]] = levels[g]
                r += 1

        moved, uphill = 0.0, 0.0
        for i in range(n):
            moved = max(moved, abs(point[i] - ahead[i]), abs(point[i] - theta[i]))
            uphill += (ahead[i] - point[i]) * (point[i] - theta[i])
        for c in range(p):
            advance = step * pooled_force[c]
            moved = max(moved, abs(advance))
            uphill -= advance * (pooled_ahead[c] + advance - pooled[c])
        # While groups still form, momentum could carry them into a different local minimum.
        age = 0 if uphill > 0 or (size != old_size and not convex) else age + 1
        momentum = age / (age + 3)
        for i in range(n):
            ahead[i] = point[i] + momentum * (point[i] - theta[i])
            theta[i] = point[i]
        for c in range(p):
            new = pooled_ahead[c] + step * pooled_force[c]
            pooled_ahead[c] = new + momentum * (new - pooled[c])
            pooled[c] = new
        unbalanced = moved / step
        if unbalanced <= tol or iteration == max_iter:
            break
    for c in range(p):
        coef[c] = pooled[c] - _dot(basis[c], theta)
    return iteration, unbalanced


@_compiled
def conclude(
    theta: np.ndarray,
    order: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    clip: tuple[float, float, float],
    table: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The labels, in order of first appearance, and the objective, given the order of θ."""
    n, (stiffness, low, high), total = len(theta), clip, 0.0
    keys, levels, counts = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        keys[i], r = theta[order[i]], residual[i]
        force = min(max(stiffness * r, low), high) if r else 0.0
        total += weight[i] * force * (r - 0.5 * force / stiffness)
    size = _distinct(keys, levels, counts)
    labels, names, level = np.empty(n, np.int64), np.full(size, -1), 0
    for i in range(n):
        level += keys[i] > levels[level]
        labels[order[i]] = level
    seen = 0
    for i in range(n):
        if names[labels[i]] < 0:
            names[labels[i]], seen = seen, seen + 1
        labels[i] = names[labels[i]]
    return labels, total + _pair_sum(levels[:size], counts[:size], table)
