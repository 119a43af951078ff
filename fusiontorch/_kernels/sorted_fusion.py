"""Fusion of scalars over all pairs, in O(n log n) time and O(n) memory.

Once θ is sorted, Σ|θ_i − θ_j| is linear, so its prox is an isotonic regression. A concave
piecewise-quadratic penalty is that term plus a remainder whose gradient comes from running sums.
"""

import math

import numpy as np

from fusiontorch._kernels.jit import compiled, vectorised
from fusiontorch._kernels.pieces import CONSTANT, LINEAR, QUADRATIC, START
from fusiontorch._kernels.simd import dot, larger

_EPS = float(np.finfo(np.float64).eps)


def pair_sum(values: np.ndarray, table: np.ndarray) -> float:
    """Σ_{i<j} penalty(|values_i − values_j|)."""
    levels, counts = np.unique(values, return_counts=True)
    return _pair_sum(levels.astype(np.float64), counts.astype(np.float64), table)


@compiled
def _running_sums(levels: np.ndarray, counts: np.ndarray, sums: np.ndarray) -> float:
    """Fill sums (3, levels + 1) with running counts, first and second moments about a centre.

    They grow outwards from the middle, so that outliers do not cost the bulk its digits.
    """
    middle = len(levels) // 2
    centre, count, first, second = levels[middle], 0.0, 0.0, 0.0
    sums[0, middle] = sums[1, middle] = sums[2, middle] = 0.0
    for g in range(np.uint64(middle), np.uint64(len(levels))):
        x, above = levels[g] - centre, g + np.uint64(1)
        count, first, second = count + counts[g], first + counts[g] * x, second + counts[g] * x * x
        sums[0, above], sums[1, above], sums[2, above] = count, first, second
    count = first = second = 0.0
    for down in range(middle):
        h = np.uint64(middle - 1 - down)
        x = levels[h] - centre
        count, first, second = count - counts[h], first - counts[h] * x, second - counts[h] * x * x
        sums[0, h], sums[1, h], sums[2, h] = count, first, second
    return levels[middle]


@compiled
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


@compiled
def _windows(levels: np.ndarray, size: int, reach: float, ends: np.ndarray) -> None:
    """Set levels[ends[0, g] : ends[1, g]] to those within `reach` of level g.

    The last iteration's ends are usually still right, and checking them beats a scan, whose
    branches cannot be predicted. levels[size] must be +∞.
    """
    one, low, high = np.uint64(1), np.uint64(0), np.uint64(0)
    for g in range(size):
        bottom, top = levels[g] - reach, levels[g] + reach
        guess = min(ends[0, g], np.uint64(size))
        if guess > low and levels[guess - one] < bottom:
            low = guess
        while levels[low] < bottom:
            low += one
        guess = min(ends[1, g], np.uint64(size))
        if guess > high and levels[guess - one] <= top:
            high = guess
        while levels[high] <= top and high < size:
            high += one
        ends[0, g], ends[1, g] = low, high


@compiled
def _concave_gradient(
    levels: np.ndarray,
    counts: np.ndarray,
    size: int,
    table: np.ndarray,
    sums: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> None:
    """The gradient of Σ_{i<j} [penalty(t) − penalty′(0)·t], for a row at each sorted level.

    Past each knot the slope changes by a linear function of the distance, so each knot adds one
    sum over the rows far enough below and one over those far enough above.
    """
    centre, rows, firsts = _running_sums(levels[:size], counts, sums), sums[0], sums[1]
    out[:size], levels[size] = 0.0, math.inf
    for k in range(1, len(table)):
        linear = table[k, LINEAR] - table[k - 1, LINEAR]
        bend = 2 * (table[k, QUADRATIC] - table[k - 1, QUADRATIC])
        # The bends cancel beyond the last knot, so summing over the near rows with the opposite
        # sign gives the same total, and keeps distant outliers out of it.
        _windows(levels, size, table[k, START], ends[k])
        outside = rows[0] + rows[size]
        for g in range(size):
            low, high = ends[k, 0, g], ends[k, 1, g]
            near = (rows[high] - rows[low]) * (levels[g] - centre) - (firsts[high] - firsts[low])
            out[g] += linear * (rows[low] + rows[high] - outside) - bend * near


@compiled
def _merge_sort(keys: np.ndarray, order: np.ndarray) -> None:
    """A stable sort. Numba's own `argsort` would add seconds to the first run's compiling."""
    n, width = len(keys), 1
    left_keys, left_order = np.empty(n), np.empty(n, np.int64)
    while width < n:
        for first in range(0, n - width, 2 * width):
            for i in range(width):
                left_keys[i], left_order[i] = keys[first + i], order[first + i]
            right, end, place = first + width, min(first + 2 * width, n), first
            for i in range(width):
                while right < end and keys[right] < left_keys[i]:
                    keys[place], order[place] = keys[right], order[right]
                    place, right = place + 1, right + 1
                keys[place], order[place] = left_keys[i], left_order[i]
                place += 1
        width *= 2


@compiled
def _sort(keys: np.ndarray, order: np.ndarray) -> None:
    """Sort `keys` and carry `order` along. Between iterations few rows change places."""
    budget = 16 * len(keys)
    for i in range(1, len(keys)):
        if keys[i - 1] <= keys[i]:
            continue
        key, row, j = keys[i], order[i], i
        while j > 0 and keys[j - 1] > key:
            keys[j], order[j] = keys[j - 1], order[j - 1]
            j -= 1
        keys[j], order[j] = key, row
        budget -= i - j
        if budget < 0:
            _merge_sort(keys, order)
            return


@compiled
def _fuse_sorted(keys: np.ndarray, pull: float, levels: np.ndarray, counts: np.ndarray) -> int:
    """The prox of pull·Σ|θ_i − θ_j| at sorted keys, as levels and counts; returns how many."""
    n, size, one = len(keys), np.uint64(0), np.uint64(1)  # unsigned indices need no wrap-around
    total, count = keys[0] - pull * (1 - n), 1.0  # the open block
    for i in range(1, n):
        value = keys[i] - pull * (2 * i + 1 - n)
        if value * count > total:
            levels[size], counts[size] = total, count
            size, total, count = size + one, value, 1.0
            continue
        total, count = total + value, count + 1
        while size and levels[size - one] * count >= total * counts[size - one]:
            size -= one
            total, count = total + levels[size], count + counts[size]
    levels[size], counts[size] = total, count
    size += one
    for g in range(size):
        levels[g] /= counts[g]
    return np.int64(size)  # type: ignore[return-value]


@compiled
def _distinct(keys: np.ndarray, levels: np.ndarray, counts: np.ndarray) -> int:
    size = 0
    for i in range(len(keys)):
        if not size or keys[i] > levels[size - 1]:
            levels[size], counts[size] = keys[i], 0.0
            size += 1
        counts[size - 1] += 1
    return size


@vectorised
def _add_scaled(out: np.ndarray, factor: float, x: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += factor * x[i]


@compiled
def _clip_forces(r: np.ndarray, stiffness: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    for i in range(len(r)):
        force = stiffness[i] * r[i]
        r[i] = low[i] if force < low[i] else high[i] if force > high[i] else force


@compiled
def _by_rank(values: np.ndarray, counts: np.ndarray, size: int, out: np.ndarray) -> None:
    """Repeat each level's value for its rows. Group sizes are erratic, so it does not branch."""
    out.fill(0)
    first = 0.0
    for g in range(size - 1):
        first += counts[g]
        out[np.uint64(first)] = 1.0
    level = np.uint64(0)
    for r in range(len(out)):
        level += np.uint64(out[r] > 0)
        out[r] = values[level]


@vectorised
def _compare(new: np.ndarray, ahead: np.ndarray, old: np.ndarray) -> tuple[float, float]:
    """The largest move to `new`, and a number that is positive if the momentum pointed uphill."""
    moved = uphill = 0.0
    for i in range(len(new)):
        moved = larger(moved, larger(abs(new[i] - ahead[i]), abs(new[i] - old[i])))
        uphill += (ahead[i] - new[i]) * (new[i] - old[i])
    return moved, uphill


@compiled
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
    stiffest = 0.0
    for i in range(len(stiffness)):
        stiffest = larger(stiffest, stiffness[i])
    step = 1 / stiffest
    convex = len(table) == 1
    keys, levels, counts = np.empty(n), np.empty(n + 1), np.empty(n)
    ends = np.zeros((len(table), 2, n), np.uint64)
    sums, tilt = np.empty((3, n + 1)), np.zeros(n)
    ahead, force, point = theta.copy(), np.empty(n), np.empty(n)
    pooled = np.empty(p)
    for c in range(p):
        pooled[c] = coef[c] + dot(basis[c], theta)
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
            _add_scaled(force, dot(basis[c], ahead) - pooled_ahead[c], basis[c])
        _clip_forces(force, stiffness, low, high)
        for i in range(n):
            point[i] = ahead[i] + step * force[i]
        for c in range(p):
            pooled_force[c] = dot(basis[c], force)
            _add_scaled(point, -step * pooled_force[c], basis[c])

        if not convex:
            _concave_gradient(levels, counts, size, table, sums, ends, tilt)
        _by_rank(tilt, counts, size, keys)
        for r in range(n):
            keys[r] = point[np.uint64(order[r])] - step * keys[r]
        _sort(keys, order)
        # A pull as large as the range fuses everything, and any more would only cost digits.
        pull = min(step * table[0, LINEAR], keys[-1] - keys[0])
        old_size, size = size, _fuse_sorted(keys, pull, levels, counts)
        _by_rank(levels, counts, size, keys)
        for r in range(n):
            point[np.uint64(order[r])] = keys[r]

        moved, uphill = _compare(point, ahead, theta)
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
        unbalanced = max(moved / step, _EPS * abs(tilt[0]))  # no finer than the tilt's rounding
        if unbalanced <= tol or iteration == max_iter:
            break
    for c in range(p):
        coef[c] = pooled[c] - dot(basis[c], theta)
    return iteration, unbalanced


@compiled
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
