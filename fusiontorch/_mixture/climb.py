"""Climbing from a seed to the nearest maximum of a mixture's likelihood."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fusiontorch._data.table import Table
from fusiontorch._mixture import thresholds
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.steps import maximised
from fusiontorch._tuning import MANY_ROWS, MAX_ITER, SAME_MAXIMUM


class Summit(NamedTuple):
    """Where a climb ended."""

    here: Expectation
    converged: bool


def climb(
    table: Table, seed: Mixture, max_iter: int = 60, precise: bool = False, slack: float = 0.0
) -> Summit:
    """Go on until little more than `slack` can be gained; if `precise`, to the last digits.

    Several responses have so many parameters of noise that EM, which sets those in closed form, is
    the faster; and only EM knows of gaps, categories and a background. Everything else
    takes quasi-Newton steps, which need far fewer.
    """
    # The criterion's differences grow with n, and so does rounding.
    tol = (1e-9 if precise else SAME_MAXIMUM / 50) * max(1.0, table.n / MANY_ROWS) ** (1 + precise)
    max_iter, tol = MAX_ITER if precise else max_iter, max(tol, slack)
    with np.errstate(all="ignore"):  # a trial step may overflow, and its value then tells
        if seed.form.threshold:
            return Summit(thresholds.climb(table, seed, max_iter, tol), True)
        plain = not seed.form.spreading and table.rows.unit is None
        of_table = seed.form.levels or seed.form.background or table.rows.missing is not None
        if not max_iter or of_table or (seed.form.q > 1 and plain):
            return _by_em(table, seed, max_iter * (1 + 2 * precise), tol * (100 if precise else 2))
        return _by_quasi_newton(table, seed, max_iter, tol)


def limits(table: Table, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each parameter."""
    vector = mixture.form.vector
    low = vector.low.copy()
    low[vector.places["scale"]] = np.log(table.scale_floor)
    return low, vector.high


def stiffness(here: Expectation) -> np.ndarray:
    """About the information that one row has on each parameter."""
    if (form := here.form).n_effects:  # which take up much of it
        own = np.abs(here.known_gram.diagonal(0, 1, 2)) / here.rows.n + 1e-12
        theta = own[:, : form.n_groups * form.d].reshape(form.q, -1, form.d).sum(1)
        beta = own[:, form.n_groups * form.d :]
        return form.vector.filled(1.0, theta=theta, beta=beta, loadings=theta, gate=0.1)
    typical = (here.memberships[:, None] * here.law.curvature).sum(0).mean(1)[:, None]
    return here.form.vector.filled(1.0, theta=typical, beta=typical, gate=0.1)


def _by_em(table: Table, seed: Mixture, max_iter: int, tol: float) -> Summit:
    here, gain = Expectation(seed, table.rows), math.inf
    for _ in range(max_iter):
        moved = maximised(table, here, here.memberships * here.belonging)
        before, here = here.value, Expectation(moved, table.rows)
        if (gain := abs(here.value - before)) < tol:
            break
    return Summit(here, gain < max(tol, 1e-4))


def _by_quasi_newton(table: Table, seed: Mixture, max_iter: int, tol: float) -> Summit:
    """Projected BFGS, from the outer product of the scores. SciPy's needs many more steps without
    that start, and a fit climbs dozens of times.
    """
    vector, (low, high) = seed.form.vector, limits(table, seed)
    basis, free = vector.basis, vector.free
    here = Expectation(Mixture(seed.form, seed.values.clip(low, high)), table.rows)
    gradient, promise, age = here.gradient() @ basis, math.inf, None
    for _ in range(max_iter):
        if age is None or age > 25:
            damping = vector.precision + min(0.3, 1e6 * tol) * stiffness(here)
            curvature, age = basis.T @ (here.information() + np.diag(damping)) @ basis, 0
        point = here.mixture.values
        direction = _direction(curvature, gradient, (point <= low)[free], (point >= high)[free])
        if not (promise := float(gradient @ direction) / 2) > tol:
            break
        # Short steps keep the climb in the basin of its seed.
        length, move = min(1.0, math.sqrt(0.1 * table.n / promise)), basis @ direction
        # Only its value is needed now, and on many rows its arrays are most of the memory.
        value, here = here.value, Expectation(here.mixture, table.rows)
        for _ in range(30):
            values = np.minimum(np.maximum(point + length * move, low), high)
            trial = Expectation(Mixture(seed.form, values), table.rows)
            if trial.value > value + 1e-3 * length * promise:
                break
            length *= 0.4
        if trial.value > value:
            old, gradient = gradient, trial.gradient() @ basis
            _update(curvature, (values - point)[free], old - gradient)
            here, age = trial, age + 1
        elif age:
            age = None
        else:
            break
    return Summit(here, promise < max(tol, 1e-3))


def _direction(
    curvature: np.ndarray, gradient: np.ndarray, at_low: np.ndarray, at_high: np.ndarray
) -> np.ndarray:
    """Newton's step. A parameter at its limit stays there if the step would push it out."""
    held = np.where(gradient > 0, at_high, at_low)
    while True:
        moving = ~held
        system = curvature * moving * moving[:, None]
        system.flat[:: len(system) + 1] = (1 + 1e-12) * curvature.diagonal()
        direction, failed = lapack.dposv(system, gradient * moving)[1:]
        if failed:
            direction = gradient * moving / system.diagonal()
        blocked = np.where(direction > 0, at_high, at_low) & moving
        if not blocked.any():
            return direction
        held |= blocked


def _update(curvature: np.ndarray, step: np.ndarray, drop: np.ndarray) -> None:
    """The BFGS update, damped as by Powell so that it stays positive definite."""
    image = curvature @ step
    predicted, seen = float(step @ image), float(step @ drop)
    if not predicted > 0:
        return
    if seen < 0.2 * predicted:
        trust = 0.8 * predicted / (predicted - seen)
        drop, seen = trust * drop + (1 - trust) * image, 0.2 * predicted
    curvature += drop[:, None] * (drop / seen) - image[:, None] * (image / predicted)
