"""Refining seeds into mixtures, and searching the neighbourhood of the best."""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fusiontorch._data.rows import Products
from fusiontorch._data.table import Table
from fusiontorch._mixture import moves, unit_moves
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families import Family, SkewedT, StudentT, UnitT
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.gate import most_related
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.steps import around, settled
from fusiontorch._tuning import (
    FINALISTS,
    MAX_GROUPS,
    NEGLIGIBLE,
    NOTABLE,
    PLAIN,
    PROMISING,
    SAME_MAXIMUM,
    SHORT_RUN,
)


@dataclass(frozen=True)
class Scope:
    """Which mixtures a search may try."""

    families: tuple[type[Family], ...]  # seeds have the first
    n_groups: int | None = None
    common_intercept: bool = False
    threshold: bool = False  # whether the structure alone must decide the groups
    most: int = MAX_GROUPS
    unit_intercepts: tuple[str | None, ...] = (None,)  # seeds have the first
    smooth: bool = False  # whether units may have random slopes, and one group any random effects


class Search:
    """A pool of candidates. It begins with one group.

    Args:
        table: the data, in their `for_search` form.
        scope: what to try.
        rng: seeds some moves.
        first: where one group starts; by default at the pooled fit.
    """

    patience = 2 * NOTABLE  # how far a seed may lag after a short run, and still be refined

    def __init__(
        self, table: Table, scope: Scope, rng: np.random.RandomState, first: Mixture | None = None
    ) -> None:
        self.table, self.scope, self.rng = table, scope, rng
        (n, d), q, p = table.rows.z.shape, table.rows.y.shape[1], table.rows.x.shape[1]
        # Each group needs a few rows of its own, beyond those that the slopes can fit exactly.
        units = table.rows.n_units
        self.most = max(
            1, min(scope.most, (n - 2 * p) // (d + 2), math.isqrt(2 * units), units // 2)
        )
        self.moves = moves if table.rows.unit is None else unit_moves
        if wanted := scope.n_groups:  # one more shows what the wanted number hides
            self.most = max(wanted, min(self.most, wanted + (not scope.threshold)))
        if first is None:
            form = Form(scope.families[0], 1, q, d, p, scope.common_intercept)
            form = form.but(levels=table.rows.levels)
            first = Mixture.of(form).recast(form.but(unit_intercept=scope.unit_intercepts[0]))
            first = settled(table, first, np.ones((1, n)), SHORT_RUN)
        self.candidates = [Candidate(table, first)]
        self.pooled, self.explored = self.candidates[0].expect(), set[Candidate]()
        self.overflows = False  # whether the data show more groups than the `most`
        self._sliced = set[int]()  # the numbers of groups that a leap has tried

    def ranked(self) -> list[Candidate]:
        """Best first."""
        return sorted(self.candidates, key=lambda candidate: candidate.score)

    def best(self, n_groups: int) -> Candidate:
        """With that many groups, or else the nearest in size."""
        return nearest_in_size(self.ranked(), n_groups)

    def grouped(self) -> Iterator[Candidate]:
        """Those whose components are all groups, by their standing. One group is among them.

        A skew that does not pay for itself earns the same groups no second try at the valleys.
        """
        ahead, waiting = set[Form](), list[Candidate]()
        smoothest = min((c.score for c in self.candidates if c.form.factors), default=math.inf)
        for candidate in self.ranked():
            # Valleys are dear, and no standing is notably better than its score.
            while waiting and waiting[0].standing < candidate.score - NOTABLE:
                yield waiting.pop(0)
            form = candidate.form
            idle_skew = form.family is SkewedT and form.but(family=StudentT) in ahead
            doubted = not form.factors and smoothest < candidate.score - NOTABLE
            if not idle_skew and candidate.distinct and not (doubted and candidate.tiles_units):
                bisect.insort(waiting, candidate, key=lambda c: c.standing)
            ahead.add(form)
        yield from waiting

    def add(self, seeds: Iterable[Mixture], finalists: int = FINALISTS) -> None:
        """Refine the seeds in rounds. Each round drops those that lag, but for a few finalists."""
        field = [Candidate(self.table, seed, max_iter=0) for seed in seeds]
        if self.table.rows.unit is None:
            starters = self._contenders(field, 2 * finalists, 2 * self.patience)
            field = [Candidate(self.table, seed.mixture, SHORT_RUN) for seed in starters]
        elif finalists == FINALISTS:  # a unit's group is so plain that a seed's score says enough
            finalists = 1
        self.refine(self._contenders(field, finalists, self.patience))

    def refine(self, short_runs: Iterable[Candidate]) -> None:
        """Climb to each one's maximum, and keep the new ones."""
        for short_run in short_runs:
            if self._is_new(short_run):
                new = Candidate(self.table, short_run.mixture, slack=self._slack(short_run))
                usable = new.filled or (new.n_groups == self.scope.n_groups and new.smallest)
                self.candidates += [new] if usable and self._is_new(new) else []

    def add_partitions(self, partitions: Iterable[np.ndarray], table: Table | None = None) -> None:
        """Refine memberships (K, n) of the rows of `table`, by default the search's own."""
        table = table or self.table
        pooled, plain = Expectation(self.pooled.mixture, table.rows), self.pooled.form
        partitions = [members for members in partitions if 1 < len(members) <= self.most]
        if self.scope.threshold:
            return self.add(around(table, m, self._seed_form(plain), pooled) for m in partitions)
        self.add(around(table, members, plain, pooled) for members in partitions)
        if (
            plain.q > 1 and table.rows.unit is None
        ):  # groups of unequal spread can pass for many alike
            rich = plain.but(n_groups=2, own_scales=True, family=self.scope.families[-2:][0])
            self.add(around(table, members, rich, pooled) for members in partitions)
        # With constant shares, groups that differ in x can slide back to the pooled slope.
        gates = (_gating_term(pooled, 1.0 * members, PLAIN + 1) for members in partitions)
        gated = [pair for pair in zip(partitions, gates, strict=True) if pair[1]][: FINALISTS + 1]
        return self.add(around(table, m, plain.but(n_groups=2, gating=g), pooled) for m, g in gated)

    def add_gaps(self) -> None:
        """Refine the groups that plain gaps in one response show, unless there are too many."""
        form = self.pooled.form
        if form.q == 1 and not form.family.discrete and self.table.rows.unit is None:
            labels = moves.between_gaps(self.pooled)
            self.overflows = bool(labels.max() >= self.most)
            if 3 <= labels.max() < self.most:  # any search finds fewer
                self.add_partitions([labels == np.arange(labels.max() + 1)[:, None]])

    def explore(self) -> None:
        """Try the leaders' neighbours, until every leader has been tried."""
        while leader := next((c for c in self._leaders() if c not in self.explored), None):
            self.explored.add(leader)
            here = leader.expect()
            self.add(self._with_random_slopes(here))
            self.add(self._variants(here), finalists=1)
            if leader is self.best(leader.n_groups):  # or its better variant gets the next turn
                if not self.scope.threshold:
                    self.add(
                        (around(self.table, m, here.form, here) for m in moves.merges(here)), 1
                    )
                self.grow(here)
            if leader is self.ranked()[0] and not leader.distinct:
                self._leap(here)

    def grow(self, here: Expectation) -> None:
        """Try mixtures with one group more."""
        count, rows = here.form.n_groups + 1, here.rows
        if count > self.most:
            return
        if count == 2:  # a skew or a trend in one group's noise may stand for the groups
            here = self.pooled
        form, splits = self._seed_form(here.form), list(self.moves.splits(here, self.rng))
        if form.d * form.q == 1 and count > 2 and not form.never:
            splits.append(self.moves.slices(here, count))
        seeds = [around(self.table, members, form, here) for members in splits]
        for gating in self._structural_gatings():
            cuts, gated = moves.drifts(here, rows.terms(gating)[1:]), form.but(gating=gating)
            seeds += [around(self.table, members, gated, here) for members in cuts]
        self.add(seeds)

    def _leap(self, here: Expectation) -> None:
        """Components without valleys may each cover several groups, which no one split shows."""
        form, count = self.pooled.form.but(n_groups=2), here.form.n_groups
        if form.d * form.q == 1 and not self.scope.threshold:
            counts = set(range(count + 2, min(3 * count, self.most) + 1)) - self._sliced
            self._sliced |= counts
            seeds = (
                around(self.table, self.moves.slices(here, k), form, here) for k in sorted(counts)
            )
            self.add(seeds, finalists=len(counts))

    def _seed_form(self, form: Form) -> Form:
        if self.scope.threshold:
            return form.but(n_groups=2, threshold=True, gating=self._structural_gatings()[0])
        return form.but(n_groups=2)

    def _slack(self, candidate: Candidate) -> float:
        """The last digits of a mixture that is far behind would change nothing."""
        return NEGLIGIBLE * self._lag(candidate) / 4

    def _lag(self, candidate: Candidate) -> float:
        """How far it is behind the best; or, if it has the wanted size, the best of that size."""
        wanted = candidate.n_groups == self.scope.n_groups
        rivals = (
            c.score for c in self.candidates if not wanted or c.n_groups == candidate.n_groups
        )
        return candidate.score - min(rivals, default=math.inf)

    def _contenders(
        self, field: list[Candidate], finalists: int, lag: float
    ) -> Iterator[Candidate]:
        ranked = sorted(field, key=lambda c: (not c.filled, c.score))
        return (c for rank, c in enumerate(ranked) if rank < finalists or self._lag(c) <= lag)

    def _is_new(self, new: Candidate) -> bool:
        peers = (c.score for c in self.candidates if c.form == new.form)
        return math.isfinite(new.score) and all(abs(new.score - s) > SAME_MAXIMUM for s in peers)

    def _leaders(self) -> Iterator[Candidate]:
        """The best: of all, with valleys, with one group, with more or fewer, and as wanted."""
        ranked, wanted = self.ranked(), self.scope.n_groups
        if not self.scope.threshold:
            yield ranked[0]
            yield (chosen := next(self.grouped()))
            yield self.best(1)
            # Groups may show their valley, or their worth, only once their noise is modelled.
            more = [c for c in ranked if c.n_groups > chosen.n_groups]
            yield from [c for c in more[:1] if c.score < ranked[0].score + 2 * NOTABLE]
            yield from itertools.islice((c for c in self.grouped() if c.n_groups > 1), 1)
            if chosen.n_groups == 1 and ranked[0].form.factors:
                # Only merges lead to a few groups that have random slopes too.
                yield from map(self.best, range(ranked[0].n_groups - 1, 1, -1))
            if chosen.n_groups > 2 and chosen.valleys.min() < PLAIN:
                # Its faint groups may only patch the noise of fewer plain ones.
                fewer = map(self.best, range(2, chosen.n_groups))
                yield from (c for c in fewer if c.n_groups > 1 and c.valleys.min() > PLAIN)
        if wanted:
            yield self.best(wanted)
            yield self.best(wanted - 1)

    def _variants(self, here: Expectation) -> Iterator[Mixture]:
        """The same groups, with one feature of the noise or of the shares changed."""
        if here.form.family.discrete and not here.form.never:
            sides = here.memberships == here.memberships.max(0)
            if not (sides @ here.rows.y).all():  # a rate that is nearly zero may be just that
                yield around(self.table, sides, here.form, here)
        for form in dict.fromkeys(self._forms_near(here)):
            # Skew would lift each group's median by its own scale, and part a common intercept.
            parted = form.common_intercept and form.own_scales and form.family is SkewedT
            if form == here.form or parted:
                continue
            if form.q > 1 or form.gating != here.form.gating:
                yield around(self.table, here.memberships * here.belonging, form, here)
            else:
                yield here.mixture.recast(form)

    def _with_random_slopes(self, here: Expectation) -> Iterator[Mixture]:
        may_vary = here.form.n_groups == 1 or any(self.scope.unit_intercepts)
        if self.scope.smooth and may_vary and here.form.factors < here.form.d - 1:
            yield from unit_moves.with_factor(here)

    def _forms_near(self, here: Expectation) -> Iterator[Form]:
        form, scaled = here.form, not here.form.family.discrete
        yield form.but(own_scales=scaled and not form.own_scales)
        if self.scope.threshold:
            return
        yield from self._forms_of_units(form)
        for family in self.scope.families:
            if form.family is UnitT and not _has_wild_rows(here):  # quadrature is dear
                break
            if form.n_groups > 1 or not family.absorbs_scales:
                # Skew and a trend in the scale together would bend each group's median line.
                yield form.but(family=family, spreading=() if family is SkewedT else form.spreading)
        yield form.but(never=False)
        yield from (form.but(gating=gating) for gating in self._structural_gatings())
        if form.n_groups > 1:
            if more := _gating_term(here, here.memberships - here.shares):
                yield form.but(gating=(*form.gating, *more))
            yield form.but(gating=())
        if not scaled or (form.q > 1 and form.n_groups > 1):
            return
        if more := spreading_term(here):
            family = self.scope.families[0] if form.family is SkewedT else form.family
            yield form.but(family=family, spreading=(*form.spreading, *more))

    def _forms_of_units(self, form: Form) -> Iterator[Form]:
        """With one effect fewer, or with another kind of intercept."""
        if form.factors:
            yield form.but(factors=form.factors - 1)
            return
        yield from (form.but(unit_intercept=kind) for kind in self.scope.unit_intercepts)
        if self.scope.smooth and form.n_groups == 1 and not form.unit_intercept:
            yield form.but(unit_intercept="random")

    def _structural_gatings(self) -> list[Products]:
        """Linear in the structure; and, if that has few columns, quadratic."""
        columns = range(self.table.rows.structure.shape[1])
        linear: Products = tuple((c,) for c in columns)
        squares = tuple(itertools.combinations_with_replacement(columns, 2))
        bends = 0 < len(columns) <= 4 and not self.scope.threshold
        gatings: list[Products] = [linear, linear + squares]
        return gatings[: bool(linear) + bends]


def nearest_in_size(ranked: list[Candidate], n_groups: int) -> Candidate:
    """The first of those nearest to that many groups, preferably with all of them filled."""
    return min(ranked, key=lambda c: (abs(c.n_groups - n_groups), not c.filled))


def spreading_term(here: Expectation, needed: float = PROMISING) -> Products:
    """The term that the noise's scale follows most, beyond those that it follows already."""
    stretches = (here.memberships[:, None] * here.law.on_scale).sum((0, 1))
    return _telling(here, stretches[None], here.form.spreading, needed)


def _gating_term(here: Expectation, scores: np.ndarray, needed: float = PROMISING) -> Products:
    """The same for the shares, which may follow only what is constant within units."""
    rows, used = here.rows, here.form.gating
    if rows.unit is None:
        return _telling(here, scores, used, needed)
    if not rows.steady.any():
        return ()
    used += tuple((c,) * power for c in np.flatnonzero(~rows.steady).tolist() for power in (1, 2))
    return _telling(here, scores, used, needed * math.sqrt(rows.n / rows.n_units))


def _has_wild_rows(here: Expectation) -> bool:
    """Whether the residuals have heavy tails even within their units."""
    squares = (here.memberships[:, None] * here.law.slope * here.law.residual).sum(0)
    kurtosis = np.square(squares).mean() / (squares.mean() ** 2 + 1e-300)
    return bool((kurtosis - 3) * math.sqrt(squares.size / 24) > PLAIN)


def _telling(here: Expectation, scores: np.ndarray, used: Products, needed: float) -> Products:
    """The covariate, or its square, that goes best with `scores` (k, n) and is not yet `used`."""
    rows, first = here.rows, here.rows.structure.shape[1]
    options = [(c,) * power for power in (1, 2) for c in range(first, len(rows.variables))]
    values = np.vstack([rows.variables[first:], np.square(rows.variables[first:])])
    values -= values.mean(1, keepdims=True)
    values[[option in used for option in options]] = 0.0
    half, weight = len(options) // 2, rows.weight
    if (best := most_related(values[:half], weight, scores, needed)) is not None:
        return (options[best],)
    best = most_related(values[half:], weight, scores, needed + 1)  # a square is the less likely
    return () if best is None else (options[half + best],)
