"""From the chosen candidate to the estimate on all the rows."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from fusiontorch._data.table import Table
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.climb import Summit, climb
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families import Family
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.steps import around, maximised
from fusiontorch._tuning import NOTABLE, PROMISING, SURE


def polished(table: Table, mixture: Mixture, in_order: bool = True, slack: float = 0.0) -> Summit:
    """The maximum to its last digits or within `slack`, unless that loses a group."""
    here, converged = climb(table, mixture, precise=not mixture.form.threshold, slack=slack)
    kept = len(np.unique(here.memberships.argmax(0))) == mixture.n_groups
    best = here.mixture if kept else mixture
    best = best.ordered(table.rows) if in_order else best
    return Summit(Expectation(best, table.rows), converged or not kept)


def narrowed(table: Table, wide: Summit, family: type[Family]) -> Summit:
    """The fit in the family that the user named, unless the wider one is clearly better.

    One group of units needs no wider one, since its errors hold for any spread.
    """
    if wide.here.form.family is family:
        return wide
    narrow = polished(table, wide.here.mixture.recast(wide.here.form.but(family=family)))
    gain = 2 * (wide.here.log_likelihood - narrow.here.log_likelihood)
    robust = table.rows.unit is not None and wide.here.form.n_groups == 1
    return wide if gain > PROMISING**2 and not robust else narrow


def with_mean_intercepts(here: Expectation) -> tuple[Mixture, np.ndarray]:
    """Fixed intercepts leave a group's own open, so it is their mean. Also its variance, (K, q)."""
    shares = (here.unit_counts / (here.unit_counts.sum(1, keepdims=True) + 1e-300))[:, None]
    own, theta = here.unit_law.effects[0], here.mixture.parts.theta.copy()
    means = (shares * own).sum(2)
    theta[:, :, 0] += means
    return here.mixture.but(theta=theta), np.square(shares * (own - means[:, :, None])).sum(2)


def with_least_effects(chosen: Candidate) -> Candidate:
    """Match each category's groups to the nearest of the others, unless the data object.

    If a yes-or-no term varies, its rows may fit just as well with their groups swapped. The
    likelihood then cannot choose, and a wrong choice would show as large effects of opposite signs.
    """
    rows, z = chosen.table.rows, chosen.table.rows.z
    for c in 1 + np.flatnonzero(rows.categories):
        inside, theta = z[:, c] == z[:, c].max(), chosen.mixture.theta
        there = z[inside].mean(0) @ theta  # (K, q)
        without = there - np.ptp(z[:, c]) * (theta[:, c] - theta[:, c].mean(0))
        order = linear_sum_assignment(cdist(without, there, "sqeuclidean"))[1]
        if (np.diff(order) == 1).all() or chosen.form.common_intercept or chosen.form.threshold:
            continue
        here = chosen.expect()
        members = np.where(inside, here.memberships[order], here.memberships)
        pooled = here.mixture.recast(here.form.but(n_groups=1), np.zeros(1, int))
        pooled = pooled.but(theta=here.mixture.parts.theta.mean(0), scale=0.0)
        seed = around(chosen.table, members, here.form, Expectation(pooled, here.rows))
        if (rival := Candidate(chosen.table, seed)).score < chosen.score + NOTABLE:
            chosen = rival
    return chosen


def without_borrowed_rows(table: Table, mixture: Mixture) -> Mixture:
    """If a group's own rows leave a slope open, it can tilt to pass through a stranger or two.

    Such a slope would be arbitrary, so those rows go back.
    """
    here, z = Expectation(mixture, table.rows), table.rows.z
    members, changed = here.memberships.copy(), False
    labels = members.argmax(0)
    for k, sure in enumerate(members > SURE if z.shape[1] > 1 and table.rows.unit is None else []):
        mostly_sure = sure.sum() >= SURE * np.count_nonzero(labels == k) > 0
        if mostly_sure and np.linalg.matrix_rank(z[sure]) < z.shape[1]:
            members[k], changed = members[k] * sure, True
    return maximised(table, here, members) if changed else mixture
