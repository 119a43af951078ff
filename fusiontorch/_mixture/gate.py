"""The groups' shares, as a multinomial logistic model. Group 0 is its baseline.

A gate is an array (K, terms) of log-odds. `terms` (terms, n) begins with a row of ones.
"""

import math

import numpy as np

from fusiontorch._tuning import EVEN_ROWS, GATE_PRECISION, LONGEST_STEP, PROMISING, UNEVEN_ODDS


def log_shares(gate: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Each group's log probability, (K, n); or (K, 1), if that is the same for all the rows."""
    if gate.shape[1] == 1:
        return gate - np.logaddexp.reduce(gate)
    odds = gate @ terms
    odds -= odds.max(0)
    return odds - np.log(np.exp(odds).sum(0))


def posterior(joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The memberships (K, n) and the log densities (n,), from the joint log densities."""
    if len(joint) == 1:
        return np.ones_like(joint), joint[0]
    top = joint.max(0)
    heights = np.exp(joint - top)
    mass = heights.sum(0)
    return heights / mass, top + np.log(mass)


def share_prior(shares: np.ndarray) -> tuple[float, float]:
    """The prior's log density at the log-odds of these mean shares, and how many rows it in
    effect adds to each group there. It mixes two Dirichlet laws.
    """
    count, logs = len(shares), float(np.log(shares).sum())
    even = math.lgamma(count * EVEN_ROWS) - count * math.lgamma(EVEN_ROWS) + EVEN_ROWS * logs
    total = float(np.logaddexp(even, math.log(UNEVEN_ODDS) + math.lgamma(count) + logs))
    return total - math.log1p(UNEVEN_ODDS), 1 + (EVEN_ROWS - 1) * math.exp(even - total)


def improved(gate: np.ndarray, terms: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A step towards the gate that suits weighted memberships (K, n), with the shares' prior."""
    sizes = counts.sum(1) + 1
    added = share_prior(sizes / sizes.sum())[1]
    if gate.shape[1] == 1 or len(gate) == 1:
        return np.column_stack([np.log((sizes - 1 + added) / (sizes[0] - 1 + added)), gate[:, 1:]])
    return newton_step(gate, terms, counts + GATE_PRECISION / counts.shape[1])


def newton_step(gate: np.ndarray, terms: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A better gate for weighted memberships (K, n)."""
    gate, totals = gate - gate[0], counts.sum(0)
    shares, (width, n) = np.exp(log_shares(gate, terms))[1:], terms.shape
    others, ridge = len(shares), np.r_[1e-6, np.full(width - 1, GATE_PRECISION)]
    gradient = (counts[1:] - totals * shares) @ terms.T - ridge * gate[1:]
    spread = (shares[:, None, :] * terms).reshape(others * width, n)
    curvature = np.diag(np.tile(ridge, others)) - (spread * totals) @ spread.T
    own = ((spread * totals) @ terms.T).reshape(others, width, width)
    curvature.reshape(others, width, others, width)[range(others), :, range(others)] += own
    step = np.linalg.solve(curvature, gradient.ravel()).reshape(others, width)
    return np.vstack([gate[:1], gate[1:] + step / max(np.abs(step).max() / LONGEST_STEP, 1.0)])


def most_related(
    terms: np.ndarray, weight: np.ndarray, scores: np.ndarray, needed: float = PROMISING
) -> int | None:
    """The term (terms, n) that a score test favours most, if its z-score is as `needed`."""
    scores = weight * (scores - (scores @ weight / weight.sum())[:, None])
    z = np.abs(terms @ scores.T) / np.sqrt(np.square(terms) @ np.square(scores).T + 1e-300)
    return int(z.max(1).argmax()) if z.max(initial=0) > needed else None
