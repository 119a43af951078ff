"""Refining the paths' partitions into mixtures, and searching their neighbourhood."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fusiontorch._path import Path
from fusiontorch._selection.contracts import Settings
from fusiontorch._selection.joint import joint_partitions
from fusiontorch._selection.partitions import partitions_on
from fusiontorch._selection.shares import most_related
from fusiontorch._selection.table import Table
from fusiontorch._selection.valleys import allowance, required_evidence
from fusiontorch._selection.vector import moves
from fusiontorch._selection.vector.mixture import Form, Mixture, refine
from fusiontorch._selection.vector.starts import learns_correlations
from fusiontorch._selection.vector.valleys import valleys

_MAX_GROUPS = 30
_GLANCE = 3  # iterations after which seeds are compared
_FINALISTS = 2  # seeds of a batch that are refined in full whatever their score
_HOPELESS = 15.0  # how far behind the leader a seed's criterion may be after a glance
TILED_VALLEY, _PLAIN_VALLEY = 1.5, 3.0  # z-scores
_GROUP_CHARGE = 4.0  # beyond two: a small group can be picked from the rows in many ways
_SHARED_ROWS = 0.01  # of a component's size
_GAIN = 0.5  # in the criterion; anything less is the same maximum


@dataclass(frozen=True, eq=False)
class Candidate:
    """A refined mixture and its scores."""

    table: Table
    mixture: Mixture

    @property
    def n_groups(self) -> int:
        """The number of components."""
        return self.mixture.n_groups

    @cached_property
    def bic(self) -> float:
        """The BIC, with a heavier charge when the parameters crowd the rows."""
        mixture, n = self.mixture, self.table.rows.weight.sum()
        (count, d, q), p, gates = mixture.theta.shape, len(mixture.beta), len(mixture.gating)
        shape, scaled = mixture.form
        noise = q if shape == "diagonal" else q * (q + 1) / 2
        noise = noise * count if shape == "own" else noise + scaled * (count - 1)
        parameters = (count * d + p) * q + (count - 1) * (1 + gates) + noise
        crowding = n * q / max(n * q - parameters, 1.0)
        picking = 2 * gates * math.log(max(2, p + d - 1))
        charges = parameters * math.log(n) * crowding + picking + _GROUP_CHARGE * max(count - 2, 0)
        return -2 * mixture.log_likelihood + charges

    @cached_property
    def smallest(self) -> int:
        """The fewest rows that any component wins."""
        labels = self.mixture.memberships(self.table.rows).argmax(1)
        return int(np.bincount(labels, minlength=self.n_groups).min())

    @property
    def filled(self) -> bool:
        """Whether every component has rows to spare beyond its coefficients."""
        return self.n_groups == 1 or self.smallest >= self.mixture.theta.shape[1] + 2

    @cached_property
    def valleys(self) -> np.ndarray:
        """The z-score of the dip between each two components, (K, K)."""
        return valleys(self.table.rows, self.mixture)

    @cached_property
    def distinct(self) -> bool:
        """Whether every component is a group of its own.

        Components that merely tile a shape sit on its chance clumps, so each shows a faint valley.
        The more of them there are, the plainer their valleys must be on average.
        """
        if self.n_groups == 1:
            return True
        needed, count = required_evidence(self.table.rows.weight.sum()), self.n_groups
        nearest = self.valleys.min(1).clip(max=_PLAIN_VALLEY + 1)
        typical = max(needed, min(TILED_VALLEY, needed + 0.5 * (count - 2)))
        return bool(nearest.min() + allowance(count) >= needed and nearest.mean() >= typical)

    @property
    def parted(self) -> np.ndarray:
        """Which pairs of components belong to different groups, (K, K)."""
        if self.distinct:
            return np.ones_like(self.valleys, dtype=bool)
        # Neighbouring tiles share the rows along their border.
        members = self.mixture.memberships(self.table.rows)
        sizes = members.sum(0)
        strangers = members.T @ members < _SHARED_ROWS * np.minimum.outer(sizes, sizes)
        return self.valleys >= _PLAIN_VALLEY - strangers


class Pool:
    """The best mixture found of each size and form."""

    def __init__(self, table: Table, settings: Settings, rng: np.random.RandomState) -> None:
        self.whole, self.table, self.rng = table, table.for_search(), rng
        self.wanted, self.forms = settings.n_groups, _forms(self.table, settings)
        (n, d), p = self.table.rows.z.shape, self.table.rows.x.shape[1]
        self.most = max(
            self.wanted or 1, min(_MAX_GROUPS, (n - 2 * p) // (d + 2), math.isqrt(2 * n))
        )
        self.best: dict[tuple, Candidate] = {}
        self.explored: set[Candidate] = set()
        self.add([Mixture.around(self.table, np.ones((1, n)), self.forms[0])])

    def ranked(self) -> list[Candidate]:
        """Best first."""
        return sorted(self.best.values(), key=lambda candidate: candidate.bic)

    def add_path(self, path: Path) -> None:
        """Refine the promising partitions on a path that ran on the whole table."""
        found = partitions_on(path, self.most).values()
        # Groups of unequal spread can pass for many alike, and then no single move finds them.
        for form in self.forms[:2]:
            self.add(Mixture.around(self.whole, members.T, form) for members, _ in found)

    def add_joint_clusters(self) -> None:
        """Refine clusters of (x, y), with shares that follow the covariate that parts them most.

        With constant shares, refinement can slide from such groups back to the pooled slope.
        """
        table, rows, seeds = self.table, self.table.rows, []
        pooled = np.column_stack([rows.z, rows.x]) @ table.units.pooled / table.units.y_scale
        for labels in joint_partitions(rows.covariates, rows.y + pooled, self.rng):
            members = (labels == np.unique(labels)[:, None]).astype(float)
            column = most_related(rows.covariates, rows.weight, members.T, used=())
            if column is not None and len(members) <= self.most:
                seed = self._around(members, self.forms[0])
                seed = replace(seed, gate=np.pad(seed.gate, [(0, 0), (0, 1)]), gating=(column,))
                seeds.append(seed.maximised(table, members, np.ones((*members.shape, 1)))[0])
        self.add(seeds)

    def add(self, seeds: Iterable[Mixture], finalists: int = _FINALISTS) -> None:
        """Take a few steps from each seed, and go on with those that look best."""
        table = self.table
        glances = (Candidate(table, refine(table, seed, _GLANCE)) for seed in seeds)
        for rank, glance in enumerate(sorted(glances, key=lambda candidate: candidate.bic)):
            key = glance.n_groups, glance.mixture.form, bool(glance.mixture.gating)
            if rank >= finalists and glance.bic > self.ranked()[0].bic + _HOPELESS:
                continue
            new, old = Candidate(table, refine(table, glance.mixture)), self.best.get(key)
            usable = new.filled or (new.n_groups == self.wanted and new.smallest > 0)
            if usable and (
                not old or (not new.filled, new.bic + _GAIN) < (not old.filled, old.bic)
            ):
                self.best[key] = new

    def explore(self) -> None:
        """Try the leaders' neighbours, until every leader has been tried."""
        while leader := next((c for c in self._leaders() if c not in self.explored), None):
            self.explored.add(leader)
            self.add(self._variants(leader.mixture), finalists=1)
            if leader.bic > min(c.bic for c in self.best.values() if c.n_groups == leader.n_groups):
                continue  # its better variant gets the next turn
            form, rows = leader.mixture.form, self.table.rows
            self.add((self._around(m, form) for m in moves.merges(rows, leader.mixture)), 1)
            if leader.n_groups < self.most:
                wider = moves.splits(rows, leader.mixture, self.rng)
                self.add(self._around(members, form) for members in wider)

    def _leaders(self) -> Iterator[Candidate]:
        """The best; the best with valleys; one group; and the nearest to the wanted size."""
        ranked = self.ranked()
        yield ranked[0]
        yield next(c for c in ranked if c.distinct)
        yield next(c for c in ranked if c.n_groups == 1)
        if wanted := self.wanted:
            yield min(ranked, key=lambda c: abs(c.n_groups - wanted))
            yield from [c for c in ranked if c.n_groups == wanted - 1][:1]

    def _variants(self, mixture: Mixture) -> Iterator[Mixture]:
        """The same groups with another form of noise, or with shares that follow a covariate."""
        table, rows = self.table, self.table.rows
        expected, several = mixture.expect(rows), mixture.n_groups > 1
        robust = expected.precisions.mean(2, keepdims=True)
        for form in self.forms:
            if form != mixture.form and (several or not form.scaled):
                yield replace(mixture, form=form).maximised(table, expected.memberships, robust)[0]
        if several:
            surprise = expected.memberships.T - mixture.shares(rows)
            column = most_related(rows.covariates, rows.weight, surprise, mixture.gating)
            if column is not None:
                gate = np.pad(mixture.gate, [(0, 0), (0, 1)])
                yield replace(mixture, gate=gate, gating=(*mixture.gating, column))

    def _around(self, members: np.ndarray, form: Form) -> Mixture:
        return Mixture.around(self.table, members, form)


def _forms(table: Table, settings: Settings) -> list[Form]:
    """The forms of noise to try, starting with a plain and a rich one for the seeds."""
    forms = [Form("diagonal"), Form("diagonal", scaled=True)]
    if not learns_correlations(table, settings):
        return forms
    # With common slopes, a covariance for each group would couple the responses' regressions.
    own = [] if table.rows.x.shape[1] else [Form("own", scaled=True)]
    return [Form("shared"), *own, Form("shared", scaled=True), *forms]
