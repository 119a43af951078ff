"""Least squares with L1 fusion, on nodes that each stand for one or many rows.

An iteration bounds each node's loss by a round parabola, and takes that bound's prox by a few
sweeps over the flows. For clustering the bound is the loss itself.
"""

from typing import NamedTuple

import numpy as np

from fusiontorch._kernels.flows import Network, drain, fused, sweep
from fusiontorch._kernels.jit import compiled

SWEEPS_PER_ROUND = 10
_INNER_SHARE = 0.01  # of the energy of the outer step, below which the prox is good enough


class Loss(NamedTuple):
    """constant + Σ_g (½Θ_gᵀA_gΘ_g + Θ_gᵀC_g·B − b_gᵀΘ_g) + ½‖B‖², at the best B."""

    blocks: np.ndarray  # (nodes, d, d + p + q): [A | C | b]
    give: np.ndarray  # (nodes,): at most 1 over A's largest eigenvalue
    q: int
    constant: float
    is_round: bool  # whether the bound is exact


@compiled
def common_part(loss: Loss, theta: np.ndarray) -> np.ndarray:
    """The best B, (p, q)."""
    blocks, q, d = loss.blocks, loss.q, loss.blocks.shape[1]
    beta = np.zeros((blocks.shape[2] - d - q, q))
    for c in range(len(beta)):
        for g in range(len(theta)):
            for a in range(d):
                for j in range(q):
                    beta[c, j] -= blocks[g, a, d + c] * theta[g, a * q + j]
    return beta


@compiled
def _pull(loss: Loss, theta: np.ndarray, force: np.ndarray) -> float:
    """Fill `force` with the loss's negative gradient, and return its value."""
    blocks, q, d, beta = loss.blocks, loss.q, loss.blocks.shape[1], common_part(loss, theta)
    total = loss.constant
    for g in range(len(theta)):
        for a in range(d):
            for j in range(q):
                pull = moment = blocks[g, a, d + len(beta) + j]
                for b in range(d):
                    pull -= blocks[g, a, b] * theta[g, b * q + j]
                for c in range(len(beta)):
                    pull -= blocks[g, a, d + c] * beta[c, j]
                force[g, a * q + j] = pull
                total -= 0.5 * (pull + moment) * theta[g, a * q + j]
    return total


@compiled
def _assess(
    loss: Loss, network: Network, lam: float, theta: np.ndarray, force: np.ndarray
) -> tuple[float, float]:
    """The objective and the bound's duality gap. Fills `force` with what is left unbalanced."""
    fit = _pull(loss, theta, force)
    fusion, gap = drain(network, lam, theta, force)
    for g in range(len(theta)):
        for c in range(theta.shape[1]):
            gap += 0.5 * loss.give[g] * force[g, c] ** 2
    return max(fit, 0.0) + fusion, max(gap, 0.0) + 0 * gap


@compiled
def _averaged(theta: np.ndarray, give: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sums, masses, means = np.zeros(theta.shape), np.zeros(len(theta)), np.empty(theta.shape)
    for g in range(len(theta)):
        masses[labels[g]] += 1 / give[g]
        for c in range(theta.shape[1]):
            sums[labels[g], c] += theta[g, c] / give[g]
    for g in range(len(theta)):
        for c in range(theta.shape[1]):
            means[g, c] = sums[labels[g], c] / masses[labels[g]]
    return means


@compiled
def _advance(loss: Loss, points: np.ndarray, force: np.ndarray, energy: float, age: int) -> int:
    """Move the bound, with momentum, if its prox has settled. Returns the momentum's age."""
    theta, last, ahead, centre, give = points[0], points[1], points[2], points[3], loss.give
    moved = uphill = 0.0
    for g in range(len(theta)):
        for c in range(theta.shape[1]):
            moved += (theta[g, c] - ahead[g, c]) ** 2 / give[g]
            uphill += (ahead[g, c] - theta[g, c]) * (theta[g, c] - last[g, c]) / give[g]
    if energy > _INNER_SHARE * moved:
        return age
    age = 0 if uphill > 0 else age + 1
    for g in range(len(theta)):
        for c in range(theta.shape[1]):
            ahead[g, c] = theta[g, c] + age / (age + 3) * (theta[g, c] - last[g, c])
            last[g, c] = theta[g, c]
    _pull(loss, ahead, force)
    for g in range(len(theta)):
        for c in range(theta.shape[1]):
            new = ahead[g, c] + give[g] * force[g, c]
            theta[g, c], centre[g, c] = theta[g, c] + new - centre[g, c], new
    return age


@compiled
def descend(
    loss: Loss,
    network: Network,
    lam: float,
    best: np.ndarray,
    labels: np.ndarray,
    closest: float,
    max_rounds: int,
    tol: float,
) -> tuple[int, float, float, np.ndarray, np.ndarray]:
    """Improve the flows in place, until they prove a point optimal to a relative gap of `tol`.

    `best`, with its groups in `labels`, is the point to beat. Returns the rounds taken, and the
    gap, the objective, the point and the labels of the winner.
    """
    force, points, age = np.empty(best.shape), np.empty((4, *best.shape)), 0
    _pull(loss, best, points[3])
    least, gap = _assess(loss, network, lam, best, force)
    for g in range(len(best)):
        for c in range(best.shape[1]):
            points[0, g, c] = best[g, c] + loss.give[g] * force[g, c]
            points[1, g, c] = points[2, g, c] = best[g, c]
            points[3, g, c] = best[g, c] + loss.give[g] * points[3, g, c]
    floor, rounds = 1e-8 * loss.constant + 1e-300, 0
    while rounds < max_rounds and gap > tol * (least + floor):
        rounds += 1
        for _ in range(SWEEPS_PER_ROUND):
            energy = sweep(network, lam, loss.give, points[0])
            if not loss.is_round:
                age = _advance(loss, points, force, energy, age)
        groups = fused(network, lam, points[0], closest)
        trial = _averaged(points[0] if loss.is_round else points[1], loss.give, groups)
        value, trial_gap = _assess(loss, network, lam, trial, force)
        if loss.is_round:  # the dual's value is the same for both points
            gap = max(trial_gap + least - value, 0.0)
        else:
            gap = _assess(loss, network, lam, best, force)[1]
        if not trial_gap >= gap:
            least, gap, best, labels = value, trial_gap, trial, groups
    return rounds, gap / (least + floor), least, best, labels
