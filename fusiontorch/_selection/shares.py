"""The multinomial logistic model of the groups' shares, and the choice of its columns."""

import numpy as np

_PROMISING = 2.0  # a column's z-score below which it cannot pay the criterion's charge
_RIDGE = 0.1  # keeps the slopes finite when a column separates the groups
_LONGEST_STEP = 3.0


def most_related(
    columns: np.ndarray,
    weight: np.ndarray,
    scores: np.ndarray,
    used: tuple[int, ...],
    needed: float = _PROMISING,
) -> int | None:
    """The unused column that a score test favours most, if its z-score is as `needed`."""
    scores = weight[:, None] * (scores - np.average(scores, 0, weight))
    z = np.abs(columns.T @ scores) / np.sqrt(np.square(columns).T @ np.square(scores) + 1e-300)
    strength = z.max(1)
    strength[list(used)] = 0
    return int(strength.argmax()) if strength.max(initial=0) > needed else None


def log_shares(gate: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each group's log probability (K, n), from its intercept and slopes in `gate` (K, 1 + g)."""
    odds = gate[:, :1] + gate[:, 1:] @ columns.T
    odds -= odds.max(0)
    return odds - np.log(np.exp(odds).sum(0))


def newton_step(gate: np.ndarray, columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A better `gate` for the weighted memberships `counts` (K, n). Group 0 is the baseline."""
    design, gate = np.column_stack([np.ones(len(columns)), columns]), gate - gate[0]
    shares, totals = np.exp(log_shares(gate, columns))[1:], counts.sum(0)
    (others, n), width = shares.shape, design.shape[1]
    ridge = np.r_[1e-6, np.full(width - 1, _RIDGE)]
    gradient = (counts[1:] - totals * shares) @ design - ridge * gate[1:]
    spread = (shares[:, None, :] * design.T).reshape(others * width, n)
    curvature = np.diag(np.tile(ridge, others)) - (spread * totals) @ spread.T
    own = ((spread * totals) @ design).reshape(others, width, width)
    curvature.reshape(others, width, others, width)[range(others), :, range(others)] += own
    step = np.linalg.solve(curvature, gradient.ravel()).reshape(others, width)
    step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
    return np.vstack([gate[:1], gate[1:] + step])
