"""The search for a mixture that describes a cloud of points, with any number of components."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.cluster import hierarchy

from fusiontorch._data.table import Table
from fusiontorch._mixture import moves
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families import CorrelatedT, StudentT
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.search import Scope, Search
from fusiontorch._mixture.steps import around
from fusiontorch._tuning import (
    FEW_COLUMNS,
    FEW_ROWS,
    FINALISTS,
    NEGLIGIBLE,
    NOTABLE,
    SHORT_RUN,
    SMALLEST_GROUP,
)


class ClusterSearch(Search):
    """One more component at a time would be too slow, so it first scans the cuts of a tree.

    Several components may make up one cluster, so there may be more than the wanted number.
    """

    patience = NOTABLE / 2  # among many components, every idle split lags by little

    def __init__(self, table: Table, scope: Scope, rng: np.random.RandomState) -> None:
        super().__init__(table, scope, rng)
        self.most = max(scope.n_groups or 1, table.n // (SMALLEST_GROUP + 1))
        self.forms = list(self._starting_forms())

    def scan(self, points: np.ndarray, rows: np.ndarray, forms: list[Form]) -> None:
        """Try cuts of Ward's tree on those rows' `points`: ever finer, and where its heights jump.

        Stragglers would take branches of their own, so the rows should be without them.
        """
        some = rows[:: math.ceil(len(rows) / (3 * FEW_ROWS))]
        tree, most = hierarchy.ward(points[some]), min(self.most, len(some) // SMALLEST_GROUP)
        short_runs: dict[tuple[int, Form], Candidate] = {}

        def score(count: int, own: Iterable[Form]) -> float:
            members = np.zeros((count, self.table.n), dtype=bool)
            members[hierarchy.fcluster(tree, count, "maxclust") - 1, some] = True
            for form in (form for form in own if (count, form) not in short_runs):
                seed = self.seed(members[members.any(1)], form)
                short_runs[count, form] = Candidate(self.table, seed, SHORT_RUN - 1)
            return min(short_runs[count, form].score for form in own)

        count, live, misses, record = 2, forms, 0, self.best(1).score
        while count <= most and misses < FINALISTS:
            live = [f for f in live if self._affords(f.but(n_groups=count))] or forms[:1]
            found = score(count, live)
            misses, record = 0 if found < record else misses + 1, min(found, record)
            live = [
                f
                for f in live
                if short_runs[count, f].score < found + 5 * NOTABLE + self.table.n / 5
            ]
            count = max(count + 1, round(1.5 * count))
        heights = np.log(tree[::-1, 2][:most] + 1e-3 * tree[-1, 2] + 1e-300)
        jumps = -np.diff(heights) * np.sqrt(np.arange(2, len(heights) + 1))
        for count in (2 + np.argsort(-jumps)[:1]).tolist():
            score(count, live or forms)
        if 1 < (self.scope.n_groups or 0) <= len(some):
            score(self.scope.n_groups or 0, forms)
        if not short_runs:
            return
        best, form = min(short_runs, key=lambda key: short_runs[key].score)
        for step in (best // 5, best // 12):
            near = [k for k in (best, best - step, best + step) if k <= max(most, best)]
            best = min(near, key=lambda k: score(k, [form]))
        ranked = sorted(short_runs.values(), key=lambda c: (not c.filled, c.score))
        chosen = [*{c.form.family: c for c in ranked[:SHORT_RUN][::-1]}.values()]
        for count in (2, self.scope.n_groups or 0):
            chosen += [c for c in ranked if c.n_groups == count][:1]
        self.refine(dict.fromkeys(chosen))

    def seed(self, members: np.ndarray, form: Form) -> Mixture:
        """The mixture of that form around memberships (K, n)."""
        return around(self.table, members, form, self.pooled)

    def explore(self) -> None:
        while leader := next((c for c in self._leaders() if self._is_worth_exploring(c)), None):
            self.explored.add(leader)
            here = leader.expect()
            self.add(self._variants(here), finalists=1)
            if leader is self.best(leader.n_groups):
                self.add((around(self.table, m, here.form, here) for m in moves.merges(here)), 1)
                self.grow(here)

    def completed(self) -> np.ndarray:
        """y, with each gap drawn from the best mixture. Its mean would make false lines."""
        rows = self.table.rows
        if rows.missing is None:
            return rows.y
        here, every = self.ranked()[0].expect(), np.arange(rows.n)
        own = (here.memberships.cumsum(0)[:-1] < self.rng.random_sample(rows.n)).sum(0)
        drawn = here.law.draw(self.rng)[own, :, every]
        # A free draw, moved by the difference in what the other cells say of the gaps.
        moves = here.law.residual - here.mixture.law(rows.but(y=drawn)).residual
        return np.where(rows.missing, drawn + moves[own, :, every], rows.y)

    def with_background(self, mixture: Mixture) -> Mixture:
        """The mixture, with a few rows spread over the box that holds the data."""
        if mixture.form.background:
            return mixture
        widths = np.log(np.maximum(np.ptp(self.table.rows.y, axis=0), self.table.scale_floor))
        widened = mixture.recast(mixture.form.but(background=True))
        return widened.but(strays=np.r_[math.log(NEGLIGIBLE), widths])

    def _starting_forms(self) -> Iterator[Form]:
        """A shared covariance, in sizes that differ; one each; and no correlations."""
        plain, families = self.pooled.form.but(n_groups=2), self.scope.families
        yield plain.but(own_scales=plain.q > 2)
        if plain.family is CorrelatedT:
            yield plain.but(family=families[1])
            if plain.q > 2:
                yield plain.but(family=StudentT, own_scales=True)

    def _leaders(self) -> Iterator[Candidate]:
        ranked = self.ranked()
        yield ranked[0]
        yield self.best(1)
        if ranked[0].n_groups == 1 or (ranked[0].n_groups <= 3 and not ranked[0].distinct):
            yield self.best(2)
        if self.scope.n_groups:
            yield self.best(self.scope.n_groups)

    def _is_worth_exploring(self, leader: Candidate) -> bool:
        """Components without valleys only tile a shape, and a slightly better tiling is no news."""
        if leader in self.explored:
            return False
        if leader.n_groups <= 3 or leader.n_groups == self.scope.n_groups:
            return True
        before = min((c.score for c in self.explored), default=math.inf)
        return before - leader.score > NOTABLE + self.table.n / 50 or leader.distinct

    def _slack(self, candidate: Candidate) -> float:
        return max(super()._slack(candidate), 1e-4 * self.table.n * math.sqrt(candidate.n_groups))

    def _affords(self, form: Form) -> bool:
        """A covariance for each component needs as many rows for each as there are columns."""
        return not form.family.absorbs_scales or form.n_groups * form.q <= self.table.n

    def _forms_near(self, here: Expectation) -> Iterator[Form]:
        return filter(self._affords, super()._forms_near(here))

    def _variants(self, here: Expectation) -> Iterator[Mixture]:
        yield from super()._variants(here)
        # In more columns a box is mostly corners, and no strays fill it evenly.
        if not 1 < here.form.q <= FEW_COLUMNS or here.form.n_groups == 1:
            return
        if not here.form.background:
            yield self.with_background(here.mixture)
        sizes = (here.memberships * here.belonging).sum(1)
        if not (large := sizes > sizes.mean() / 2).all():  # the others may only patch the strays
            form = here.form.but(n_groups=int(large.sum()))
            yield self.with_background(here.mixture.recast(form, np.flatnonzero(large)))
