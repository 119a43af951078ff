"""Choosing among a search's candidates, and the one-group rivals that groups must beat.

Extra spread, a spread that follows x and a limit are features of the candidates themselves. A curve
and noise of another shape are tried here.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from fusiontorch._mixture import notes, valleys
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.curves import Bends, bends
from fusiontorch._mixture.families import CorrelatedT, SkewedT
from fusiontorch._mixture.gate import most_related
from fusiontorch._mixture.notes import Notes
from fusiontorch._mixture.search import Search, spreading_term
from fusiontorch._mixture.shapes import shaped_score, unit_shaped_score
from fusiontorch._tuning import CLUMPS, COMB, HANDFUL, NEGLIGIBLE, NOTABLE, PLAIN, SHIFT_LEVEL


def choose(search: Search) -> tuple[Candidate, Notes]:
    """The best candidate that is really grouped, and what the user should know of the choice."""
    ranked, single = search.ranked(), search.best(1)
    best = next(search.grouped())
    full = search.overflows or search.most in (best.n_groups, ranked[0].n_groups)
    limit = notes.on_limit(search.most) * (full and search.most > 1)
    if best.n_groups > 1 and (beaten := rival(search, best, best.n_groups)):
        return one_group(search), beaten + limit
    remarks = notes.on_evidence(best.standing, single.score) if best.n_groups > 1 else ()
    if ranked[0].n_groups > best.n_groups and ranked[0].score < best.score - NOTABLE:
        remarks = remarks or notes.on_valleys(ranked[0].n_groups)
    return one_group(search) if best.n_groups == 1 else best, remarks + limit


def rival(search: Search, grouped: Candidate, count: int) -> Notes:
    """A note on what one group needs to beat the `count` groups, if anything does."""
    single, rows, shaped = search.best(1), search.table.rows, shape_rival(search, grouped)
    # Real noise is so often lopsided that this rival is let off the charge for its spread.
    if min(shaped, _lopsided_score(search, single) - NOTABLE) < grouped.standing:
        return notes.beaten_by_shape(count, rows.unit is not None)
    if valleys.in_covariates(grouped.expect()) > CLUMPS:  # a curve would only bridge the gaps
        return ()
    for curve in bends(search.table, search.pooled):
        alone = curved(search, curve)
        groups = min(grouped.score, _bent(grouped, curve).score) + grouped.standing - grouped.score
        if min(alone.score, _lopsided_score(search, alone)) < groups:
            return notes.on_curve(curve.names, count)
    return ()


def shape_rival(search: Search, grouped: Candidate) -> float:
    """The score of one group whose noise, or whose units' spread, has one peak of any shape."""
    single, rows = search.best(1), search.table.rows
    if rows.unit is not None:
        return unit_shaped_score(single.expect(), single.score, grouped.mixture)
    exact = rows.missing is None and rows.classes is None and not rows.censoring.any()
    measured = exact and not single.form.family.discrete
    return shaped_score(single.expect()) if measured and not _is_comb(grouped) else math.inf


def is_one_cloud(search: Search, grouped: Candidate) -> bool:
    """Whether one group, of some shape, does at least as well."""
    if grouped.n_groups == 1 or search.best(1).score <= grouped.score:
        return True
    return shape_rival(search, grouped) <= grouped.score


def curved(search: Search, curve: Bends) -> Candidate:
    """The best fit of one group on that curve."""
    alone = Search(curve.table, replace(search.scope, n_groups=None, most=1), search.rng)
    alone.explore()
    return alone.best(1)


def one_group(search: Search, hides_groups: bool = False) -> Candidate:
    """The best fit of one group, whose line must run along the median.

    Skewed noise takes its slopes from the sharp edge, which need not be parallel to the median. If
    there are hidden groups, it clings to one group's edge, with errors that are far too small.
    """
    single = search.best(1)
    if single.form.family is SkewedT and (hides_groups or _is_no_shift(single)):
        return next(c for c in search.ranked() if c.n_groups == 1 and c.form.family is not SkewedT)
    return single


def misfits(chosen: Candidate, rng: np.random.RandomState) -> Notes:
    """A note if a curve or own slopes improve the model, or if its draws are unlike the data."""
    table, rows = chosen.table, chosen.table.rows
    if chosen.mixture.scales.max() <= 1.01 * table.scale_floor.max():  # the fit is exact
        return ()
    for curve in bends(table, chosen.expect()):
        if _bent(chosen, curve).score < chosen.score - NOTABLE:
            return notes.on_curve(curve.names)
    for among, test in (("groups", _unequal_in_groups), ("units", _unequal_in_units)):
        if (column := test(chosen)) is not None:
            name = rows.names[rows.z.shape[1] - 1 + column] if rows.names else None
            return notes.on_slopes(name, among)
    # A response's rank among draws of it is uniform, once ties are broken at random.
    drawn = np.array([chosen.mixture.draw(rows, rng) for _ in range(HANDFUL - 1)])
    y = rows.limited(rows.y)
    ranks = (drawn < y).sum(0) + rng.randint((drawn == y).sum(0) + 1)
    cuts = np.arange(1, HANDFUL)
    shares = np.einsum("n,nqc->qc", rows.weight / table.size, ranks[:, :, None] < cuts)
    gap = float(np.abs(shares - cuts / HANDFUL).max())
    whole = not chosen.form.family.discrete or (rows.y % 1 == 0).all()
    return notes.on_misfit(gap) * bool(
        whole and gap > NEGLIGIBLE + PLAIN / 2 / math.sqrt(table.unit_count)
    )


def _is_comb(grouped: Candidate) -> bool:
    """Whether its valleys rule out a single peak, whatever the criterion charges for them."""
    typical = grouped.valleys.min(1).clip(min=0).mean()
    return bool(typical * math.sqrt(grouped.n_groups - 1) > COMB)


def _lopsided_score(search: Search, single: Candidate) -> float:
    """That of one group whose noise is skewed and also spreads with x.

    It is only a rival, and no candidate, since its median is not a line.
    """
    if SkewedT not in search.scope.families:
        return math.inf
    if not (spreading := single.form.spreading or spreading_term(single.expect(), needed=0.0)):
        return math.inf
    form = single.form.but(family=SkewedT, spreading=spreading)
    return Candidate(single.table, single.mixture.recast(form)).score


def _bent(candidate: Candidate, curve: Bends) -> Candidate:
    """The candidate, refined with the curve's columns."""
    form = candidate.form.but(p=curve.table.rows.x.shape[1])
    if form.family.absorbs_scales:  # whose regressions do not part when they share columns
        form = form.but(family=CorrelatedT, own_scales=True)
    return Candidate(curve.table, candidate.mixture.recast(form))


def _unequal_in_groups(chosen: Candidate) -> int | None:
    """The common covariate whose slope plainly differs between the groups, by a score test."""
    if chosen.n_groups == 1:
        return None
    here, rows = chosen.expect(), chosen.table.rows
    scores = (here.memberships[:, None] * here.law.slope).reshape(-1, rows.n)
    return most_related(rows.x.T, rows.weight, scores, PLAIN + 1)


def _unequal_in_units(chosen: Candidate) -> int | None:
    """The one whose units' own slopes vary at least twice as much as their noise explains."""
    rows = chosen.table.rows
    if rows.unit is None or not rows.x.shape[1]:
        return None
    here, x = chosen.expect(), rows.transposed[2]
    slope, curvature = (
        (here.memberships * v[:, 0]).sum(0) for v in (here.law.slope, here.law.curvature)
    )
    x = x - rows.for_rows(rows.unit_sums(curvature * x) / (rows.unit_sums(curvature) + 1e-300))
    information = rows.unit_sums(curvature * np.square(x))
    seen = information > 1e-6 * rows.unit_sums(curvature)
    squares = np.square(rows.unit_sums(slope * x)) / np.where(seen, information, np.inf)
    # Each is a χ² of one degree. The cap keeps one wild unit from deciding.
    count = np.maximum(seen.sum(1), 1)
    ratios = squares.clip(max=PLAIN**2).sum(1) / count
    plain = (ratios > 2) & ((ratios - 1) * np.sqrt(count / 2) > PLAIN + 1)
    return int((ratios * plain).argmax()) if plain.any() else None


def _is_no_shift(single: Candidate) -> bool:
    """Whether the noise reaches further at some x than at others, by Savage's test of ranks."""
    rows = single.table.rows
    if rows.censoring.any() or not rows.covariates.size:  # a limit hides a row's rank
        return False
    skew = single.mixture.parts.shape[1]
    from_edge = single.expect().law.deviation[0, 0] * math.copysign(1, skew)
    savage = -np.log1p(-(from_edge.argsort().argsort() + 0.5) / rows.n)
    x = rows.weight[:, None] * (rows.covariates - np.average(rows.covariates, 0, rows.weight))
    total = savage @ x
    statistic = total @ np.linalg.lstsq(savage.var() * x.T @ x, total)[0]
    return bool(special.chdtrc(x.shape[1], statistic) < SHIFT_LEVEL)
