"""The M step, and the mixture that a partition suggests."""

import numpy as np
from scipy import special

from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table
from fusiontorch._mixture import gate as gates
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families import StudentT
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._tuning import LONGEST_STEP, MOST_STRAYS, SHORT_RUN


def maximised(table: Table, here: Expectation, memberships: np.ndarray) -> Mixture:
    """One step each for the coefficients, the noise and the gate, given memberships (K, n)."""
    rows, form, parts = here.rows, here.form, here.mixture.parts
    counts = memberships * rows.weight
    theta, beta = _coefficients(here, memberships)
    moved = Mixture(form, np.concatenate([theta, beta, *parts[2:]], axis=None))
    law, loadings = here.law, parts.loadings
    if form.n_effects:  # which change with the coefficients
        law = Expectation(moved, rows).unit_law
        loadings = loadings * law.stretches(counts)[:, :, None]
    noise = law.noise_at(moved.predictors(rows), counts, table.scale_floor, form.own_scales)
    gate = gates.improved(parts.gate, *map(rows.unit_means, (rows.terms(form.gating), counts)))
    others = {"chances": _chances(rows, counts), "strays": _strays(here)}
    return moved.but(gate=gate, loadings=loadings, **others, **noise._asdict())


def around(table: Table, memberships: np.ndarray, form: Form, like: Expectation) -> Mixture:
    """A few steps towards the fit to memberships (K, n). Rows may belong to no group.

    Each group begins as the one that it overlaps most in `like`, which is on the table's rows. So
    outliers have little say from the start. A group without events is one that never has any,
    unless it is merely the noes of a yes-or-no response, which no structure sets apart.
    """
    rows, memberships = table.rows, memberships.astype(float)
    if form.family.discrete:
        idle = memberships @ rows.y[:, 0] < 1e-3
        memberships = memberships[np.argsort(~idle, kind="stable")]
        shown = not rows.is_binary or form.follows(rows.structure)
        form = form.but(never=bool(shown and idle.any() and not idle.all()))
    form = form.but(n_groups=len(memberships))
    mixture = like.mixture.recast(form, (memberships @ like.memberships.T).argmax(1))
    if form.threshold:  # a steep gate would hardly move, so it begins flat
        return settled(table, mixture.but(gate=0.0), memberships, 2 * SHORT_RUN)
    return settled(table, mixture, memberships, 2 - form.family.linear)


def settled(table: Table, mixture: Mixture, memberships: np.ndarray, steps: int) -> Mixture:
    """The mixture after some M steps on the same memberships."""
    for _ in range(steps):
        mixture = maximised(table, Expectation(mixture, table.rows), memberships)
    return mixture


def _chances(rows: Rows, counts: np.ndarray) -> np.ndarray | float:
    """Each level's share in each group, with half a row more."""
    if rows.classes is None:
        return 0.0
    sums = np.split(counts @ rows.classes + 0.5, np.cumsum(rows.levels)[:-1], axis=1)
    return np.log(np.hstack([own / own.sum(1, keepdims=True) for own in sums]))


def _strays(here: Expectation) -> np.ndarray:
    if not here.form.background:
        return np.empty(0)
    weight = here.rows.weight
    share = min((np.sum(weight * (1 - here.belonging)) + 0.5) / weight.sum(), MOST_STRAYS)
    return np.r_[special.logit(share), here.mixture.parts.strays[1:]]


def _coefficients(here: Expectation, memberships: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Θ and B after a step of reweighted least squares."""
    rows, form, law, (theta, beta, *_) = here.rows, here.form, here.law, here.mixture.parts
    pulls = (memberships * rows.weight)[:, None] * law.curvature
    if rows.are_points and isinstance(law, StudentT) and not form.common_intercept:
        masses, y = pulls.sum(2), rows.transposed[0]  # least squares is then a weighted mean
        sums = pulls[:, 0] @ y.T if pulls.shape[1] == 1 else np.einsum("kqn,qn->kq", pulls, y)
        return (sums / (masses + 1e-10 * masses.sum(0) + 1e-300))[:, :, None], beta
    pulls = pulls * law.residual
    gram, basis, split = here.gram(memberships), form.vector.coefficient_basis, theta[:, 0].size

    def by_response(of_groups: np.ndarray, common: np.ndarray) -> np.ndarray:
        return np.concatenate([of_groups.swapaxes(0, 1).reshape(form.q, -1), common], axis=1)

    # The least ridge keeps a slope that a group's rows leave open at the pooled one.
    prior = form.vector.parts(form.vector.precision).theta.max()
    ridge = prior + 1e-10 * gram.trace(0, 1, 2)[:, None] + 1e-300
    force = by_response(pulls @ rows.z, pulls.sum(0) @ rows.x) - ridge * by_response(theta, beta)
    system = basis.T @ (gram + ridge[:, :, None] * np.eye(len(basis))) @ basis
    step = np.linalg.solve(system, (force @ basis)[:, :, None])[:, :, 0] @ basis.T
    on_theta, on_beta = step[:, :split].reshape(form.q, -1, form.d).swapaxes(0, 1), step[:, split:]
    share = 1.0
    if not form.family.linear:
        moves = np.abs(on_theta[:, 0] @ rows.z.T + on_beta @ rows.x.T) * memberships
        share = LONGEST_STEP / max(moves.max(), LONGEST_STEP)
    return theta + share * on_theta, beta + share * on_beta
