"""Maximising the mixture's likelihood, and sampling around the maximum."""

import math

import numpy as np

from fusiontorch._kernels.jit import compiled, vectorised
from fusiontorch._kernels.mixture import Model, add_outer, log_likelihood

_REFRESH_EVERY = 25  # iterations after which the curvature is estimated afresh


@vectorised
def _solve_on(matrix: np.ndarray, vector: np.ndarray, moving: np.ndarray, out: np.ndarray) -> None:
    """Solve the positive definite system restricted to `moving`; the rest of `out` is zero."""
    size = len(moving)
    lower, work = np.empty((size, size)), np.empty(size)
    for a in range(size):
        for b in range(a + 1):
            rest = matrix[moving[a], moving[b]]
            for c in range(b):
                rest -= lower[a, c] * lower[b, c]
            floor = 1e-14 * matrix[moving[a], moving[a]]
            lower[a, b] = math.sqrt(max(rest, floor)) if a == b else rest / lower[b, b]
        work[a] = vector[moving[a]]
        for c in range(a):
            work[a] -= lower[a, c] * work[c]
        work[a] /= lower[a, a]
    out.fill(0)
    for a in range(size - 1, -1, -1):
        out[moving[a]] = work[a] = work[a] / lower[a, a]
        for c in range(a):
            work[c] -= lower[a, c] * work[a]


@vectorised
def _update_curvature(curvature: np.ndarray, step: np.ndarray, drop: np.ndarray) -> None:
    """The BFGS update, damped as by Powell so that it stays positive definite."""
    image, predicted, seen = np.zeros(len(step)), 0.0, 0.0
    for a in range(len(step)):
        for b in range(len(step)):
            image[a] += curvature[a, b] * step[b]
        predicted += step[a] * image[a]
        seen += step[a] * drop[a]
    if predicted <= 0:
        return
    trust = 1.0 if seen >= 0.2 * predicted else 0.8 * predicted / (predicted - seen)
    for a in range(len(step)):
        drop[a] = trust * drop[a] + (1 - trust) * image[a]
    add_outer(curvature, 1 / (trust * seen + (1 - trust) * predicted), drop)
    add_outer(curvature, -1 / predicted, image)


@compiled
def maximise(
    model: Model,
    parameters: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    damping: np.ndarray,
    tol: float,
    max_iter: int,
) -> tuple[float, float]:
    """Climb in place, within the limits. Returns the value, and how much more it could gain.

    This is projected BFGS from the outer product of the scores. A fit refines dozens of mixtures;
    SciPy's L-BFGS-B needs more steps without that start, and spends most of each in Python.
    """
    size, n = len(parameters), len(model.y)
    gradient, trial, trial_gradient = np.empty(size), np.empty(size), np.empty(size)
    direction, step, drop = np.empty(size), np.empty(size), np.empty(size)
    curvature, unused, moving = np.empty((size, size)), np.empty((0, 0)), np.empty(size, np.int64)
    value, promise, age = 0.0, math.inf, _REFRESH_EVERY
    for _ in range(max_iter):
        if age >= _REFRESH_EVERY:
            value, age = log_likelihood(model, parameters, gradient, curvature), 0
            for a in range(size):
                curvature[a, a] += damping[a] + model.ridge[a]
        count = 0
        for a in range(size):
            if parameters[a] < high[a] if gradient[a] > 0 else parameters[a] > low[a]:
                moving[count] = a
                count += 1
        while True:  # a parameter at its limit that the step would push out stays where it is
            _solve_on(curvature, gradient, moving[:count], direction)
            kept = 0
            for a in moving[:count]:
                if parameters[a] < high[a] if direction[a] > 0 else parameters[a] > low[a]:
                    moving[kept] = a
                    kept += 1
            if kept == count:
                break
            count = kept
        promise = 0.0
        for a in range(size):
            promise += 0.5 * gradient[a] * direction[a]
        if not promise > tol:
            break

        # Short steps keep the climb in the basin of its seed.
        length, reached = min(1.0, math.sqrt(0.1 * n / promise)), -math.inf
        for _ in range(30):
            for a in range(size):
                trial[a] = min(max(parameters[a] + length * direction[a], low[a]), high[a])
            reached = log_likelihood(model, trial, trial_gradient, unused)
            if reached > value + 1e-3 * length * promise:
                break
            length *= 0.4
        if not reached > value:
            if not age:
                break
            age = _REFRESH_EVERY
            continue
        for a in range(size):
            step[a], drop[a] = trial[a] - parameters[a], gradient[a] - trial_gradient[a]
            parameters[a], gradient[a] = trial[a], trial_gradient[a]
        _update_curvature(curvature, step, drop)
        value, age = reached, age + 1
    return value, promise


@compiled
def wander(
    model: Model,
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    root: np.ndarray,
    normals: np.ndarray,
    uniforms: np.ndarray,
    chain: np.ndarray,
) -> None:
    """Fill `chain` by the Metropolis-adjusted Langevin algorithm, within the limits.

    A proposal's covariance is root·rootᵀ. Each row of `normals` and `uniforms` serves one step.
    """
    size, free = root.shape
    point, trial, gradient = start.copy(), np.empty(size), np.empty(size)
    drift, trial_drift, unused = np.zeros(free), np.empty(free), np.empty((0, 0))
    value = -math.inf
    for t in range(-1, len(chain)):  # step −1 only evaluates the start
        inside = True
        for a in range(size):
            trial[a] = point[a]
            for b in range(free if t >= 0 else 0):
                trial[a] += root[a, b] * (drift[b] + normals[t, b])
            inside &= low[a] <= trial[a] <= high[a]
        if inside:
            reached = log_likelihood(model, trial, gradient, unused)
            odds = reached - value
            for b in range(free):
                trial_drift[b] = 0.0
                for a in range(size):
                    trial_drift[b] += 0.5 * root[a, b] * gradient[a]
                back = drift[b] + normals[t, b] + trial_drift[b]
                odds += 0.5 * (normals[t, b] ** 2 - back**2)
            if math.log(uniforms[t]) < odds:
                point, trial, drift, trial_drift, value = trial, point, trial_drift, drift, reached
        for a in range(size if t >= 0 else 0):
            chain[t, a] = point[a]
