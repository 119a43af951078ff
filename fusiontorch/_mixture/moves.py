"""Memberships (K, n) with one group more or one fewer: a path can step over the right number."""

from collections.abc import Iterator

import numpy as np

from fusiontorch._data.scaling import whitening
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._tuning import FEW_ROWS, FINALISTS, PLAIN, SMALLEST_GROUP, TINY_SHARE, TRIALS


def merges(here: Expectation) -> Iterator[np.ndarray]:
    """Join the two groups that overlap most; and drop the smallest."""
    members = here.memberships * here.belonging
    count, overlap = len(members), members @ members.T + 1e-12
    lengths = np.sqrt(overlap.diagonal())
    keep, drop = divmod(int(np.triu(overlap / np.outer(lengths, lengths), 1).argmax()), count)
    if count > 2:
        yield np.delete(members + np.outer(np.arange(count) == keep, members[drop]), drop, axis=0)
        yield np.delete(members, members.sum(1).argmin(), axis=0)


def splits(here: Expectation, rng: np.random.RandomState) -> Iterator[np.ndarray]:
    """Halve the groups that look most like two; and give some rows a group of their own."""
    members, form, rows = here.memberships * here.belonging, here.form, here.rows
    weights = _say(here)
    cuts = {k: _cuts(here.law.residual[k], weights[k]) for k in _divisible(here)}
    # Two groups show as light tails across the cut.
    kurtoses = {
        k: min(weights[k] @ c**4 / (weights[k] @ c**2 + 1e-100) ** 2 for c in cuts[k]) for k in cuts
    }
    for k in sorted(cuts, key=kurtoses.__getitem__)[: FINALISTS + 1]:
        sides = [cut > 0 for cut in cuts[k]]
        if form.d > 1:  # planes that cross lie above each other on opposite sides
            pulls = pulls_on_theta(rows.z, cuts[k][0], weights[k])
            widest = np.linalg.eigh((weights[k] * pulls.T) @ pulls)[1]
            sides += [pulls @ direction > 0 for direction in widest.T[-2:]]
            if not form.family.discrete:
                sides.append(_near_a_plane(rows.z, here.law.residual[k].T, weights[k], rng))
        yield from (with_group(members, members[k] * side, k) for side in sides)
    if rows.n > 4 * SMALLEST_GROUP * form.d:
        yield from (with_group(members, clump) for clump in _worst_clumps(here, rng))
    if form.family.discrete and not form.never and not rows.y.all():
        yield with_group(members, (rows.y[:, 0] == 0) / 2)


def slices(here: Expectation, count: int) -> np.ndarray:
    """Groups of equal size, by the level of the first response beyond what x and z explain."""
    members, theta = here.memberships, here.mixture.parts.theta
    levels = (members * (here.law.residual[:, 0] + theta[:, 0, :1])).sum(0)
    ranks = levels.argsort(kind="stable").argsort()
    return ranks * count // len(ranks) == np.arange(count)[:, None]


def between_gaps(single: Expectation) -> np.ndarray:
    """Labels by the gaps in one group's first residuals, if some are far wider than all others.

    Many tight groups look like one flat one, until nearly each has its own component.
    """
    values = single.law.deviation[0, 0]
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    widest = np.sort(gaps)[::-1][: len(values) // SMALLEST_GROUP] + 1e-300
    if len(widest) < 2 or (drops := widest[:-1] / widest[1:]).max() < PLAIN:
        return np.zeros(len(values), int)
    labels = ordered[:-1][gaps >= widest[drops.argmax()]].searchsorted(values)
    return labels * (np.bincount(labels).min() >= SMALLEST_GROUP)


def drifts(here: Expectation, terms: np.ndarray) -> Iterator[np.ndarray]:
    """Cut each group where its fit drifts along the most telling mixes of `terms` (terms, n)."""
    members, weights = here.memberships, _say(here)
    for k in _divisible(here):
        weight, root = weights[k], np.sqrt(weights[k])[:, None]
        pulls = pulls_on_theta(here.rows.z, here.law.residual[k, 0], weight)
        centred = terms.T - terms @ weight
        fitted = centred @ np.linalg.lstsq(root * centred, root * pulls, rcond=1e-8)[0]
        for direction in np.linalg.svd(root * fitted, full_matrices=False)[2][: min(2, len(terms))]:
            position = fitted @ direction
            order = position.argsort()
            before = weight[order].cumsum()
            drift = np.square((weight[:, None] * pulls)[order].cumsum(0)).sum(1)
            peak = order[(drift / (before * (1 - before) + 0.05)).argmax()]
            yield with_group(members, members[k] * (position > position[peak]), k)


def _divisible(here: Expectation) -> list[int]:
    sizes, form = here.memberships.sum(1), here.form
    return [k for k in range(form.never, form.n_groups) if sizes[k] >= 2 * (form.d + 2)]


def _say(here: Expectation) -> np.ndarray:
    """Each row's share of the information in each group, (K, n)."""
    weights = here.memberships * (here.belonging * here.rows.weight) * here.law.curvature.min(1)
    return weights / (weights.sum(1, keepdims=True) + 1e-300)


def with_group(members: np.ndarray, new: np.ndarray, source: int | None = None) -> np.ndarray:
    """With a `new` group, whose rows come from the `source` or else from all the groups."""
    taken = members * new if source is None else np.outer(np.arange(len(members)) == source, new)
    return np.vstack([members - taken, new])


def _cuts(residual: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
    """The residuals (q, n) along their widest direction, and that with the lightest tails."""
    q, scatter = len(residual), (weight * residual) @ residual.T
    cuts = [np.linalg.eigh(scatter)[1][:, -1] @ residual]
    if 1 < q < len(weight) / 4:
        white = whitening(scatter) @ residual
        fourth = (weight * np.minimum(np.square(white).sum(0), 4 * q) * white) @ white.T
        cuts.append(np.linalg.eigh(fourth)[1][:, 0] @ white)
    return cuts


def pulls_on_theta(z: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each row's pull on Θ (n, d), in coordinates where the information is the identity."""
    return residual[:, None] * (z @ whitening((weight * z.T) @ z))


def _near_a_plane(
    z: np.ndarray, residual: np.ndarray, weight: np.ndarray, rng: np.random.RandomState
) -> np.ndarray:
    """The rows near the best of many planes, each through as few rows as fix it.

    The best passes nearest to three tenths of the group.
    """
    d, own = z.shape[1], np.flatnonzero(weight >= 0.2 * weight.max())
    picks = rng.choice(own, (TRIALS, d))
    across = z[picks].transpose(0, 2, 1)
    planes = np.linalg.solve(across @ z[picks] + 1e-9 * np.eye(d), across @ residual[picks])
    judges = own[:: 1 + len(own) // FEW_ROWS]
    gaps = np.sort(np.square(residual[judges] - z[judges] @ planes).sum(2), axis=1)
    reach = gaps[:, min(len(judges) - 1, d + int(0.3 * len(judges)))]
    return np.square(residual - z @ planes[reach.argmin()]).sum(1) <= 2 * reach.min()


def _worst_clumps(here: Expectation, rng: np.random.RandomState) -> Iterator[np.ndarray]:
    """A group too small for the path shows as a clump among the rows that fit worst.

    The clump is their tighter half or, if slopes vary, those near a plane. In a large sample it is
    sought among ever fewer.
    """
    n, members = here.rows.n, here.memberships
    misfits = (members[:, None] * np.square(here.law.slope) / here.law.curvature).sum((0, 1))
    points = (members[:, None] * here.law.residual).sum(0).T
    if here.form.family.linear:  # t noise forgives outliers, but its density still ranks them
        misfits, points = -here.log_densities, here.law.residual[0].T
    fewest, z = 2 * SMALLEST_GROUP * here.form.d, here.rows.z
    ranked, count = misfits.argsort()[::-1], max(fewest, round(TINY_SHARE * n))
    while count >= fewest:
        worst = ranked[:count]
        if here.form.d == 1:
            clump = _tighter_half(points[worst])
        elif here.form.family.linear:
            clump = _near_a_plane(z[worst], points[worst], np.ones(count), rng)
        else:
            return
        yield np.isin(np.arange(n), worst[clump])
        count //= 8


def _tighter_half(points: np.ndarray) -> np.ndarray:
    half = len(points) // 2
    gaps = np.square(points[:: 1 + len(points) // TRIALS, None] - points).sum(2)
    return gaps[np.sort(gaps, axis=1)[:, half].argmin()].argsort()[: half + 1]
