"""Ranking sets of candidate structural variables, without running HSA on each (Liu, 3.3.1)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.metrics import f1_score

from fusiontorch._data.table import Table
from fusiontorch._fitting.searching import scope_for
from fusiontorch._mixture import gate as gates
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.moves import pulls_on_theta
from fusiontorch._mixture.search import Search
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.weights import first_component, pilot
from fusiontorch._tuning import FEW_ROWS, HANDFUL

ColumnSet = tuple[int, ...]


def costs(
    table: Table,
    subsets: list[ColumnSet],
    method: str,
    settings: Settings,
    classifier: Any,
    rng: Any,
) -> np.ndarray:
    """A cost for each set of columns of the structure; lower is more promising."""
    if method == "mixture":
        return np.fromiter(_by_mixture(table, subsets, settings, rng), float)
    rows, most = table.rows, 4 * FEW_ROWS  # for the fusion pilot, which visits all pairs
    assert settings.family is not None
    assert settings.weighting is not None
    if settings.weighting.pilot == "fusion" and rows.n > most:
        rows = rows.take(np.sort(rng.choice(rows.n, most, replace=False)))
    slopes = pilot(rows, settings.family, settings.weighting.pilot)
    views = (rows.structure[:, s] for s in subsets)
    if method == "regression":
        target = first_component(slopes)
        return np.array([_unexplained(view, target[:, None]) for view in views])
    states = KMeans(settings.n_groups, n_init=5, random_state=rng).fit_predict(slopes)
    fits = (clone(classifier).fit(view, states).predict(view) for view in views)
    return np.array([1 - f1_score(states, fit, average="macro") for fit in fits])


def _by_mixture(
    table: Table, subsets: list[ColumnSet], settings: Settings, rng: np.random.RandomState
) -> Iterator[float]:
    """The BIC of a gate on each set, with the groups' own GLMs held at one good guess.

    The guesses come from a gate on all the columns, and on the set that the pooled fit's
    residuals point to.
    """
    rows, n, scope = table.rows, table.size, scope_for(table, settings)
    alone = Search(table, scope, rng).pooled.law
    weight = rows.weight * alone.curvature[0, 0]
    pulls = pulls_on_theta(rows.z, alone.slope[0, 0], weight)
    hinted = min(
        subsets, key=lambda s: n * _unexplained(rows.structure[:, s], pulls) + len(s) * math.log(n)
    )
    searches = [
        Search(table.but(structure=rows.structure[:, s]), scope, rng) for s in (slice(None), hinted)
    ]
    for search in searches:
        search.explore()
    guesses = (search.best(scope.n_groups or 2) for search in searches)
    guess = max(guesses, key=lambda candidate: candidate.log_likelihood)
    soft = Expectation(guess.mixture.recast(guess.form.but(threshold=False)), guess.table.rows)
    densities = soft.law.log_density[:, 0]
    for subset in subsets:
        terms, members = rows.terms(tuple((c,) for c in subset)), soft.memberships
        gate = np.zeros((len(members), len(terms)))
        for step in range(HANDFUL - 2):
            gate = gates.improved(gate, terms, members * rows.weight)
            if step >= 2:
                members, logs = gates.posterior(densities + gates.log_shares(gate, terms))
        yield -2 * rows.weight @ logs + gate[1:].size * math.log(n)


def _unexplained(columns: np.ndarray, targets: np.ndarray) -> float:
    """The share of the targets' variance that a linear regression on the columns leaves."""
    targets, columns = targets - targets.mean(0), columns - columns.mean(0)
    left = targets - columns @ np.linalg.lstsq(columns, targets)[0]
    return float(np.square(left).sum() / (np.square(targets).sum() + 1e-300))
