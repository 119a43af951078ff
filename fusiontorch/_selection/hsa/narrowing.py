"""Ranking sets of candidate structural variables, without running HSA on each (Liu, 3.3.1)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.metrics import f1_score

from fusiontorch._selection.hsa.mixture import improved_gate, posterior
from fusiontorch._selection.hsa.options import Options
from fusiontorch._selection.hsa.search import Search, whitened_scores
from fusiontorch._selection.hsa.weights import first_component, pilot
from fusiontorch._selection.shares import log_shares
from fusiontorch._selection.table import Rows

Subset = tuple[int, ...]

_GATE_STEPS = 8
_PILOT_ROWS = 2000  # the fusion pilot visits all pairs


def costs(
    rows: Rows, subsets: list[Subset], method: str, options: Options, classifier: Any, rng: Any
) -> np.ndarray:
    """A cost for each set of columns of the structure; lower is more promising."""
    if method == "mixture":
        return np.fromiter(_by_mixture(rows, subsets, options), float)
    if options.pilot == "fusion" and len(rows.y) > _PILOT_ROWS:
        rows = rows.only(np.sort(rng.choice(len(rows.y), _PILOT_ROWS, replace=False)))
    slopes = pilot(rows, options.family, options.pilot)
    views = (rows.structure[:, s] for s in subsets)
    if method == "regression":
        target = first_component(slopes)
        return np.array([_unexplained(view, target[:, None]) for view in views])
    states = KMeans(options.n_groups, n_init=5, random_state=rng).fit_predict(slopes)
    fits = (clone(classifier).fit(view, states).predict(view) for view in views)
    return np.array([1 - f1_score(states, fit, average="macro") for fit in fits])


def _by_mixture(rows: Rows, subsets: list[Subset], options: Options) -> Iterator[float]:
    """The BIC of a gate on each set, with the groups' own GLMs held at one good guess.

    The guesses come from a gate on all the columns, and on the set that the pooled fit's
    residuals point to.
    """
    n, count = rows.weight.sum(), options.n_groups
    alone = Search(rows, options.family_name).best[1]
    slope, curvature = alone.family.working(rows.y[:, 0], alone.predictors(rows), alone.dispersions)
    scores = whitened_scores(rows.z, slope[0], rows.weight * curvature[0])
    hinted = min(
        subsets, key=lambda s: n * _unexplained(rows.structure[:, s], scores) + len(s) * math.log(n)
    )
    views = (rows._replace(structure=rows.structure[:, s]) for s in (slice(None), hinted))
    searches = (Search(view, options.family_name, thresholds=True) for view in views)
    mixture, view = max(
        ((s.run({}, count), s.rows) for s in searches), key=lambda fit: fit[0].log_likelihood
    )
    densities, first = mixture.log_densities(rows), mixture.expect(view)[0]
    for subset in subsets:
        terms, members = rows.structure[:, subset], first
        gate = np.zeros((len(first), 1 + len(subset)))
        for step in range(_GATE_STEPS):
            gate = improved_gate(gate, terms, members * rows.weight)
            if step >= 2:
                members, value = posterior(densities + log_shares(gate, terms), rows.weight)
        yield -2 * value + gate[1:].size * math.log(n)


def _unexplained(columns: np.ndarray, targets: np.ndarray) -> float:
    """The share of the targets' variance that a linear regression on the columns leaves."""
    targets, columns = targets - targets.mean(0), columns - columns.mean(0)
    left = targets - columns @ np.linalg.lstsq(columns, targets)[0]
    return float(np.square(left).sum() / (np.square(targets).sum() + 1e-300))
