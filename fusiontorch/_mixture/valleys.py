"""Whether the data thin out between two groups.

A likelihood gains from extra components whenever the noise is not of the assumed shape. Only a
dip in the density tells subgroups from that.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fusiontorch._mixture.expectation import Expectation
from fusiontorch._tuning import GULF, HANDFUL, LIGHTEST_TAIL, PLAIN, ROWS_PER_EVIDENCE, WINDOW


def required_evidence(n: float) -> float:
    """The z-score that a valley needs, in a sample of n rows.

    In a small sample the criterion is the harder test and a real valley is faint. In a large one
    any misfit satisfies the criterion, and a real valley is plain. This is about half of what two
    groups show when they are 2.7 noise scales apart.
    """
    return float(np.clip(np.sqrt(n / ROWS_PER_EVIDENCE), 0.5, PLAIN))


class _Bumps(NamedTuple):
    """Two groups along a line, on which their fits are 0 and 1."""

    position: np.ndarray  # (n,): of each row
    counts: np.ndarray  # (2, n): its weight in each group
    spreads: np.ndarray  # (2, n): their noise scales
    tail: float = LIGHTEST_TAIL
    skew: float = 0.0  # towards 1


def between_groups(here: Expectation) -> np.ndarray:
    """The z-score of the dip between each two groups, (K, K); −∞ where there is none."""
    counts, noise = here.memberships * here.rows.weight, here.mixture.noise
    if here.form.family.discrete:  # whose spread on η's scale follows from its mean
        typical = (counts * here.law.curvature[:, 0]).sum(1) / (counts.sum(1) + 1e-300)
        noise = 1 / (typical[:, None, None] + 1e-100)
    shape = {p.name: v for p, v in zip(here.form.vector.parameters, here.law.shape, strict=True)}
    deviations, scores = _deviations(here), np.full((len(counts),) * 2, np.inf)
    plain = _are_far_apart(here, noise) | _differ_in_categories(here)
    for a, b in itertools.combinations(range(here.form.never, len(counts)), 2):
        if plain[a, b]:
            continue
        pair, near, score = [a, b], np.flatnonzero(counts[a] + counts[b] > 1e-3), -np.inf
        if len(near):
            own, gaps = counts[pair][:, near], deviations[pair][:, :, near]
            position, spreads, useful = _across(gaps, noise[pair])
            skew = shape.get("skew", 0.0) * np.sign(gaps[0, 0] - gaps[1, 0]).mean()
            bumps = _Bumps(position, own * useful, spreads, shape.get("tail", LIGHTEST_TAIL), skew)
            score = _dip(bumps)
            if here.form.gating:
                odds = (here.log_shares[b] - here.log_shares[a])[near]
                score = max(score, _given_x(bumps, odds), _with_x(bumps._replace(counts=own), odds))
        scores[a, b] = scores[b, a] = score
    return scores


def between_units(here: Expectation, doubted: bool = False) -> np.ndarray:
    """The same from the units' own estimates.

    If random effects can hardly move a unit towards the other group, its estimate is a mean of
    many rows' noise. That has a known law, so the groups need no dip, unless that law is `doubted`.
    """
    form, rows, law, counts = here.form, here.rows, here.unit_law, here.unit_counts
    scores = np.full((len(counts),) * 2, np.inf)
    tail = max(law.shape.sum() * form.family.linear, LIGHTEST_TAIL)
    for a, b in itertools.combinations(range(form.never, len(counts)), 2):
        pair, gap = [a, b], law.eta[b] - law.eta[a]
        pulls = (law.totals(gap * law.slope[pair]) / law.trust[pair]).sum(1)
        squared = np.maximum(pulls[0] - pulls[1], 1e-12)  # the distance between the fits
        firm = gap - bool(form.unit_intercept) * rows.for_rows(rows.unit_means(gap))
        firm = (law.totals(firm**2 * law.curvature[pair]) / law.trust[pair]).sum(1)
        unknown = doubted or form.factors or form.own_scales
        if unknown or (counts[pair] * (2 * firm - squared)).sum() < 0:
            apart = squared >= min(PLAIN**2, np.median(squared)) * (1 - 1e-9)
            spreads = np.tile(squared**-0.5, (2, 1))
            scores[a, b] = scores[b, a] = _dip(
                _Bumps(pulls[0] / squared, counts[pair] * apart, spreads, tail)
            )
    return scores


def in_covariates(here: Expectation) -> float:
    """The z-score of the faintest dip between two groups in x alone; −∞ if x does not tell them."""
    if not here.form.gating:
        return -np.inf
    counts, odds = here.unit_counts, here.rows.unit_means(here.log_shares)
    pairs = itertools.combinations(range(len(counts)), 2)
    return min(_along(odds[b] - odds[a], counts[[a, b]]) for a, b in pairs)


def _are_far_apart(here: Expectation, noise: np.ndarray) -> np.ndarray:
    """The pairs of clusters (K, K) with a gulf between them. With many, most pairs have."""
    if here.form.d > 1 or here.form.q == 1:
        return np.zeros((len(noise),) * 2, dtype=bool)
    centres = here.mixture.parts.theta
    gaps = centres[:, None] - centres
    across = np.linalg.solve((noise[:, None] + noise) / 2, gaps)
    spreads = np.sqrt((noise[:, None] @ across * across).sum((2, 3)))
    return GULF * (spreads + spreads.T) < (across * gaps).sum((2, 3))


def _differ_in_categories(here: Expectation) -> np.ndarray:
    """The pairs (K, K) that several categorical columns tell apart. One alone does not."""
    roots, count = np.exp(here.mixture.parts.chances / 2), here.form.n_groups
    if not here.form.levels:
        return np.zeros((count, count), dtype=bool)
    parts = np.split(roots, np.cumsum(here.form.levels)[:-1], axis=1)
    distances = -np.log([own @ own.T for own in parts])  # Bhattacharyya's
    return distances.sum(0) - distances.max(0) > 0.5  # as of normal groups two scales apart


def _deviations(here: Expectation) -> np.ndarray:
    """From each group's fit, (K, q, n). A pile at a limit is no peak, so it is spread beyond."""
    rows = here.rows
    if not rows.censoring.any():
        return here.law.deviation
    (places, piled), y, rng = rows.at_limits, rows.y.copy(), np.random.RandomState(0)
    unlimited, side = piled.but(limits=None), rows.censoring[places, None]
    for _ in range(4 * HANDFUL):
        drawn = here.mixture.draw(unlimited, rng)
        y[places] = np.where(side * (drawn - piled.y) > 0, drawn, y[places])
    return y.T - here.law.eta


def _across(deviations: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position, 0 on the first group's fit and 1 on the second's; the two groups' noise
    scales (2, n) in those units; and how well the row can show a valley.
    """
    offsets = deviations[0]
    gaps = deviations[0] - deviations[1]
    precision = np.linalg.inv(noise.mean(0))
    across = precision @ gaps
    squared = (across * gaps).sum(0) + 1e-12  # the distance between the fits
    position = (across * offsets).sum(0) / squared
    # Rows far to the side of the line would show a neck between mere neighbours as a valley.
    aside = (precision @ offsets * offsets).sum(0) - position**2 * squared
    tube = 1 / (1 + np.square(aside / max(1, 2 * (len(offsets) - 1))))
    # Where two planes cross, their rows cannot thin out.
    apart = squared >= min(PLAIN**2, np.median(squared)) * (1 - 1e-9)
    return position, np.sqrt((noise @ across * across).sum(1) + 1e-24) / squared, tube * apart


def _given_x(bumps: _Bumps, odds: np.ndarray) -> float:
    """The dip at those x where both groups occur. Elsewhere one of them may fill it."""
    return _dip(bumps._replace(counts=bumps.counts / np.cosh(odds.clip(-50, 50) / 2) ** 2))


def _with_x(bumps: _Bumps, odds: np.ndarray) -> float:
    """The dip along the line in (x, y) that parts the groups best, for groups that seldom meet.

    Clumps in x alone are no groups, so the fits must be a noise scale apart. Nor are categories.
    """
    position, counts, spreads, *_ = bumps
    if np.median(spreads.prod(0)) > 1 or len(np.unique(odds)) <= HANDFUL:
        return -np.inf
    return _along((position - 0.5) / spreads.prod(0) + odds, counts)


def _along(values: np.ndarray, counts: np.ndarray) -> float:
    """The dip in any values (n,) between two groups (2, n). The gaps of categories are none."""
    if len(np.unique(values)) <= HANDFUL:
        return -np.inf
    weights = counts / (counts.sum(1, keepdims=True) + 1e-300)
    centres = weights @ values
    distance = centres[1] - centres[0] + 1e-12
    scales = 1.25 * (weights * np.abs(values - centres[:, None])).sum(1) / abs(distance) + 1e-12
    return _dip(_Bumps((values - centres[0]) / distance, counts, scales[:, None] + 0 * counts))


def _dip(bumps: _Bumps) -> float:
    """The z-score of a dip between groups at 0 and at 1; −∞ if their fitted density has none.

    That density says where the peaks and the dip should be. The evidence is how many more rows lie
    near the lower peak than near the dip.
    """
    position, counts, spreads, tail, skew = bumps
    weight, grid = counts.sum(0), np.linspace(0, 1, 101)
    if not weight.sum() > 1e-3:
        return -np.inf
    scales = np.exp(np.log(spreads) @ weight / weight.sum())
    facing = scales * np.exp([skew, -skew])
    if facing.sum() < 1 / GULF:  # however few rows there are to show it
        return np.inf
    units = (grid[:, None] - [0, 1]) / facing
    density = (1 + tail * units**2) ** (-(1 + 1 / tail) / 2) @ (counts.sum(1) / scales) + 1e-300
    sides = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    dip = int((density / sides).argmin())
    if not density[dip] < sides[dip]:
        return -np.inf
    peaks = grid[density[:dip].argmax()], grid[dip + density[dip:].argmax()]
    width = WINDOW * min(grid[dip] - peaks[0], peaks[1] - grid[dip])
    near_dip = _window(position, grid[dip], width)
    excesses = (weight * (_window(position, peak, width) - near_dip) for peak in peaks)
    return min(float(excess.sum() / np.sqrt(excess @ excess + 1e-12)) for excess in excesses)


def _window(values: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.clip(1 - ((values - centre) / width) ** 2, 0, None) ** 2
