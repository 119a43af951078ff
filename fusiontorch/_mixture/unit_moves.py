"""The moves of `moves` for whole units, from what each unit's own rows say of its Θ."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusiontorch._data.scaling import whitening
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.moves import with_group
from fusiontorch._tuning import FINALISTS, OWN_SHRINKAGE, PROMISING


class OwnFits(NamedTuple):
    """Each unit's estimate of Θ less its group's, in standard errors of a typical unit."""

    points: np.ndarray  # (u, columns)
    weight: np.ndarray  # (u,): each one's share of the group's information
    to_theta: np.ndarray  # (columns, d·q): the way back to standard units


def own_fits(here: Expectation, k: int = 0) -> OwnFits:
    """In group k. An estimate is drawn to the group's where the unit's rows leave it open."""
    law, form, first = here.unit_law, here.form, int(here.form.fixed)
    score, information = law.own_information(k)
    score, information = score[:, :, first:], information[:, :, first:, first:]
    share, size = here.unit_counts[k] / (here.unit_counts[k].sum() + 1e-300), form.d - first
    metric = np.array([whitening(typical) for typical in np.tensordot(share, information, (0, 1))])
    information = metric[:, None] @ information @ metric[:, None]
    shrunk = (information + OWN_SHRINKAGE * np.eye(size)) / (1 + OWN_SHRINKAGE)
    points = np.linalg.solve(shrunk, (score @ metric)[..., None])[..., 0]
    weight = share * law.trust[k].min(0) * information.trace(0, 2, 3).sum(0).clip(0, size * form.q)
    to_theta = np.zeros((form.q, size, form.d, form.q))
    to_theta[range(form.q), :, first:, range(form.q)] = metric
    return OwnFits(np.hstack(list(points)), weight + 1e-300, to_theta.reshape(form.q * size, -1))


def splits(here: Expectation, rng: np.random.RandomState) -> Iterator[np.ndarray]:
    """Halve the groups whose units differ most, along the directions in which they do."""
    rows, members, sizes = here.rows, here.memberships, here.unit_counts.sum(1)
    cuts = []
    for k in (k for k in range(here.form.never, len(members)) if sizes[k] >= 3):
        fits = own_fits(here, k)
        # Random effects hide the very directions in which the units differ.
        effects = here.unit_law.effects[int(here.form.fixed) :, k, 0]
        lines = [
            *(fits.points @ _widest(fits)[:, :2]).T,
            *effects[-1:] * (fits.points.shape[1] > 1),
        ]
        cuts += [(*_best_cut(line, fits.weight), k) for line in lines if np.ptp(line)]
    for _, side, k in sorted(cuts, key=lambda cut: -cut[0])[: FINALISTS + 1]:
        yield with_group(members, members[k] * rows.for_rows(side), k)
    idle = rows.unit_sums(rows.y[:, 0]) == 0
    if here.form.family.discrete and not here.form.never and idle.any():
        yield with_group(members, rows.for_rows(idle) / 2)


def slices(here: Expectation, count: int) -> np.ndarray:
    """Groups with equal numbers of units, along the direction in which the units differ most."""
    if here.form.n_groups > 1:
        pooled = here.mixture.recast(here.form.but(n_groups=1), np.array([here.form.n_groups // 2]))
        here = Expectation(pooled, here.rows)
    fits = own_fits(here)
    ranks = (fits.points @ _widest(fits)[:, 0]).argsort(kind="stable").argsort()
    return here.rows.for_rows(ranks * count // len(ranks) == np.arange(count)[:, None])


def with_factor(here: Expectation) -> Iterator[Mixture]:
    """The mixture with one more direction of random slopes, if a score test favours that."""
    form, law, counts = here.form, here.unit_law, here.unit_counts
    scores, informations = map(
        np.array, zip(*map(law.own_information, range(len(counts))), strict=True)
    )
    weight = counts[:, None] * np.ones((form.q, 1))
    typical = np.einsum("kqu,kquab->qab", weight, informations)
    scatter = np.einsum("kqu,kqua,kqub->qab", weight * law.trust, scores, scores)
    new, largest = np.zeros((1, form.q, form.d)), 0.0
    for j, free in enumerate([slice(int(form.fixed), None)] * form.q):
        metric = whitening(typical[j, free, free])
        ratios, directions = np.linalg.eigh(metric @ scatter[j, free, free] @ metric)
        excess = max(ratios[-1] - 1, 1e-4) * counts.sum()
        new[0, j, free], largest = metric @ directions[:, -1] * excess**0.5, max(largest, excess)
    if largest > PROMISING * np.sqrt(2 * counts.sum()):
        wider = form.but(unit_intercept=form.unit_intercept or "random", factors=form.factors + 1)
        mixture = here.mixture.recast(wider)
        yield mixture.but(loadings=_triangular(np.vstack([mixture.parts.loadings[:-1], new])))


def _triangular(loadings: np.ndarray) -> np.ndarray:
    """The same covariance, from factors of which each leaves out one slope more."""
    for j in range(loadings.shape[1]):
        factors = loadings[1:, j]
        factors[:] = np.linalg.qr(factors[:, 1:], "complete")[0].T @ factors
    return loadings


def _widest(fits: OwnFits) -> np.ndarray:
    """The principal directions, as columns."""
    return np.linalg.eigh((fits.weight * fits.points.T) @ fits.points)[1][:, ::-1]


def _best_cut(values: np.ndarray, weight: np.ndarray) -> tuple[float, np.ndarray]:
    """The most variance that any one cut explains, as a share; and the units above that cut."""
    order, weight = values.argsort(), weight / weight.sum()
    centred = values - weight @ values
    below, moment = weight[order].cumsum(), (weight * centred)[order].cumsum()
    explained = np.square(moment) / (below * (1 - below) + 1e-3)
    best = explained.argmax()
    return explained[best] / (weight @ centred**2 + 1e-300), values > values[order[best]]
