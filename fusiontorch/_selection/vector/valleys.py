"""The valleys between the components of a mixture, each seen along the line that parts a pair."""

import itertools

import numpy as np

from fusiontorch._selection.table import Rows
from fusiontorch._selection.valleys import evidence
from fusiontorch._selection.vector.mixture import Mixture

_GRID = np.linspace(0, 1, 101)
_GULF = 4.0  # noise scales on either side of a gap that needs no test
_APART = 3.0  # noise scales between two planes, beyond which a row can show their valley


def valleys(rows: Rows, mixture: Mixture) -> np.ndarray:
    """The z-score of the dip between each two components, (K, K); −∞ where there is none."""
    members, residuals = mixture.expect(rows).memberships * rows.weight, mixture.residuals(rows)
    noise, scores = mixture.noise, np.full((mixture.n_groups,) * 2, np.inf)
    for a, b in itertools.combinations(range(mixture.n_groups), 2):
        pair = [a, b]
        scores[a, b] = scores[b, a] = _between(
            residuals[pair], members[pair], noise[pair], mixture.tail
        )
    return scores


def _between(residuals: np.ndarray, members: np.ndarray, noise: np.ndarray, tail: float) -> float:
    """Each row gets a position, 0 on the first component's fit and 1 on the second's."""
    near = members.sum(0) > 1e-3
    offsets = residuals[0, near]
    gaps = (residuals[0] - residuals[1])[near]
    members = members[:, near]
    precision = np.linalg.inv(noise.mean(0))
    across = gaps @ precision
    squared = np.einsum("nq,nq->n", across, gaps) + 1e-12  # the distance between the fits
    if not near.any():
        return -np.inf
    position = np.einsum("nq,nq->n", across, offsets) / squared
    # Rows far to the side of the line would show a neck between mere neighbours as a valley.
    aside = np.einsum("nq,nq->n", offsets @ precision, offsets) - position**2 * squared
    tube = 1 / (1 + np.square(aside / max(1, 2 * (offsets.shape[1] - 1))))
    # Where two planes cross, their rows cannot thin out.
    counts = members * tube * (squared >= min(_APART**2, np.median(squared)) * (1 - 1e-9))
    weight = counts.sum(0)
    spreads = np.sqrt(np.einsum("knq,nq->kn", across @ noise, across) + 1e-24) / squared
    scales = np.exp(np.log(spreads) @ weight / (weight.sum() + 1e-300))
    if scales.sum() < 1 / _GULF:  # however few rows there are to show it
        return np.inf
    units = (_GRID[:, None] - [0, 1]) / scales
    density = (1 + tail * units**2) ** (-(1 + 1 / tail) / 2) @ (counts.sum(1) / scales) + 1e-300
    return evidence(position, weight, _GRID, density)
