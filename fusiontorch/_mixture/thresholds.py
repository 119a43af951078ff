"""Climbing to a mixture in which the structure alone decides each row's group.

Its likelihood is flat between the rows, so the climb is on a steep logistic gate.
"""

import numpy as np

from fusiontorch._data.table import Table
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.gate import newton_step
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.steps import maximised, settled
from fusiontorch._tuning import BORDER_SHARE, PLAIN, SHORT_RUN


def climb(table: Table, seed: Mixture, max_iter: int, tol: float) -> Expectation:
    """EM on the steep gate. Unless this is a short run, the gate then doubles a few times."""
    rows = table.rows
    here = Expectation(_steepened(table, seed.recast(seed.form.but(threshold=False))), rows)
    for _ in range(max_iter):
        mixture = _steepened(table, maximised(table, here, here.memberships))
        before, here = here.log_likelihood, Expectation(mixture, rows)
        if abs(here.log_likelihood - before) < 2 * tol:
            break
    if max_iter <= SHORT_RUN:
        return Expectation(here.mixture.recast(seed.form), rows)
    for _ in range(SHORT_RUN + 1):
        length = 2 * np.linalg.norm(here.mixture.parts.gate)
        mixture = maximised(table, here, here.memberships)
        gate = mixture.parts.gate
        here = Expectation(mixture.but(gate=gate * length / (np.linalg.norm(gate) + 1e-9)), rows)
        here = _aligned(here) if len(gate) > 2 else here
    hard = here.mixture.recast(seed.form)
    refitted = settled(table, hard, np.exp(hard.log_shares(rows)), SHORT_RUN + 1)
    return Expectation(refitted.but(gate=hard.parts.gate), rows)


def _aligned(here: Expectation) -> Expectation:
    """The gate's prior pulls the boundaries of middle groups aside, so these steps weaken it."""
    rows, terms = here.rows, here.rows.terms(here.form.gating)
    for _ in range(SHORT_RUN):
        gate, counts = here.mixture.parts.gate, here.memberships * rows.weight
        stretch = max(np.abs(gate).max() / PLAIN, 1.0)
        step = stretch * newton_step(gate / stretch, stretch * terms, counts) - gate
        trials = (Expectation(here.mixture.but(gate=gate + step / 4**k), rows) for k in range(3))
        here = max([here, *trials], key=lambda trial: trial.log_likelihood)
    return here


def _steepened(table: Table, mixture: Mixture) -> Mixture:
    """If too many rows are in doubt, the gate would let the groups sort the noise."""
    second, first = np.sort(mixture.log_shares(table.rows), axis=0)[-2:]
    margin = np.quantile(first - second, BORDER_SHARE)
    gate = mixture.parts.gate
    # Two groups with one gate stay in doubt, however steep it is.
    room = table.n / (np.abs(gate).max() + 1e-9)
    return mixture.but(gate=gate * np.clip(min(PLAIN / (margin + 1e-9), room), 1.0, 5.0))
