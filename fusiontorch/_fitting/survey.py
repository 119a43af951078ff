"""The clusters of a cloud, from a fusion path and a mixture together."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fusiontorch import penalties
from fusiontorch._data.table import Table
from fusiontorch._fitting import searching
from fusiontorch._mixture import clusters, guards, notes
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.cluster_search import ClusterSearch
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.notes import Notes
from fusiontorch._mixture.search import nearest_in_size
from fusiontorch._proposals import neighbours
from fusiontorch._proposals.neighbours import Border, Neighbours
from fusiontorch._proposals.partitions import pieces_on
from fusiontorch._proposals.paths import run_path
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.starts import learns_correlations, metric_of_near_pairs
from fusiontorch._solve.path import Path
from fusiontorch._tuning import LASTING, PLAIN


@dataclass(frozen=True)
class Survey:
    """All that the choice of clusters rests on."""

    settings: Settings
    search: ClusterSearch
    near: Neighbours
    path: Path  # on the search's rows
    borders: list[Border]  # also some that are too faint to count by themselves

    @classmethod
    def of(cls, table: Table, settings: Settings, rng: np.random.RandomState) -> Self:
        """`table` is in its `for_search` form."""
        search = ClusterSearch(table, searching.scope_for(table, settings), rng)
        metric = _metric(table, settings)
        near = Neighbours.of(points := table.rows.y @ metric)
        if table.rows.classes is not None:
            points = np.column_stack([points, table.rows.classes * 2**0.5])
        search.scan(points, near.settled, search.forms)
        if learns_correlations(table, settings):
            within = metric_of_near_pairs(table.rows.y)
            if np.linalg.cond(within / metric.diagonal()) > 2:
                search.scan(table.rows.y @ within, near.settled, search.forms[:1])
        whole = table.but(y=search.completed())
        near = near if table.rows.missing is None else Neighbours.of(whole.rows.y @ metric)
        graph, convex = near.graph(table.rows.weight), penalties.L1(1.0, settings.penalty.grouping)
        among = replace(settings, graph=lambda _: graph, penalty=convex, refine=True)
        path = run_path(whole, among, metric=metric, lams=neighbours.lams_for(near), rough=True)
        path = path[: int((path.n_groups > 1).sum()) + 1]
        least = LASTING / (PLAIN if settings.n_groups else 1)
        borders = neighbours.borders_on(path, near, least) + neighbours.gaps_in(near, least)
        search.add(
            search.seed(members, search.forms[:2][-1])
            for members in pieces_on(path, table.rows.y.shape[1])
        )
        survey = cls(settings, search, near, path, borders)
        if (labels := survey.lasting).max() > 0:
            members = labels == np.arange(labels.max() + 1)[:, None]
            search.add((search.seed(members, form) for form in search.forms), finalists=1)
        search.explore()
        faint = not settings.n_groups and not any(border.firm for border in borders)
        if faint and labels.max() > 0 and guards.is_one_cloud(search, search.ranked()[0]):
            return replace(survey, borders=[])  # in a cloud, chance makes borders like these
        return survey

    @property
    def lasting(self) -> np.ndarray:
        """Labels for the rows of the clusters that last on the path, and −1 for other rows."""
        return self._parted(LASTING)

    def choice(self) -> tuple[Grouping, Notes]:
        """The clusters, on the search's rows."""
        search, wanted = self.search, self.settings.n_groups
        ranked = sorted(search.candidates, key=searching.score_for(self.settings))
        if self.settings.criterion == "mbic":
            return _apart(nearest_in_size(ranked, wanted) if wanted else ranked[0]), ()
        best, labels = ranked[0], self.lasting
        if best.n_groups > labels.max() and best.distinct and best.valleys.min() >= PLAIN / 2:
            labels = self._firm  # a faint border is less exact than such valleys
        best, found = self._within(best, labels)
        if wanted:
            if found.n_groups < wanted and best.form.background:  # some strays may be clusters
                whole = next(c for c in ranked if not c.form.background)
                other = self._within(whole, self.lasting)[1]
                found = other if other.n_groups == wanted else found
            return self._of_size(found, nearest_in_size(ranked, wanted), wanted), ()
        if self.lasting.max() > 0:
            return found, ()
        if found.n_groups == 1:  # many small components can chain what a few large ones part
            best = next(c for c in ranked if c.distinct and c.valleys.min() >= PLAIN / 2)
            found = _apart(best)
        if found.n_groups == 1:
            return found, ()
        if beaten := guards.rival(search, best, found.n_groups):
            return replace(found, owners=np.zeros(best.n_groups, int)), beaten
        return found, notes.on_evidence(best.score, search.best(1).score)

    @property
    def _firm(self) -> np.ndarray:
        return neighbours.parted_by([b for b in self.borders if b.firm], self.near.n)

    def _parted(self, least: float) -> np.ndarray:
        return neighbours.parted_by([b for b in self.borders if b.evidence >= least], self.near.n)

    def _within(
        self, best: Candidate, labels: np.ndarray, vetted: bool = True
    ) -> tuple[Candidate, Grouping]:
        """The clusters of a mixture, none of which has rows of two labels."""
        if (mixture := clusters.conformed(best, labels)) is not best.mixture:
            best = Candidate(best.table, mixture, max_iter=0)
        here = best.expect()
        seamless = self.near.seamless(here.memberships.argmax(0), best.n_groups)
        owners = clusters.owners_of(best, clusters.sides_of(here, labels)[0], seamless)
        if vetted:
            sides = clusters.sides_of(here, self._firm)[0]
            owners = clusters.vetted(self.search, best, owners, sides)
        return best, Grouping(mixture, owners=owners)

    def _of_size(self, found: Grouping, plain: Candidate, wanted: int) -> Grouping:
        """If the borders give another number, the least cut of the neighbours' graph decides.

        A mixture's borders are not drawn to suit that graph, so it may cut twice as much.
        """
        if found.n_groups == wanted:
            return found
        rivals, strongest = [found], sorted(b.evidence for b in self.borders)[::-1]
        for least in strongest[: 2 * wanted] if found.n_groups < wanted else []:
            if (labels := self._parted(least)).max() + 1 >= wanted:
                rivals.append(self._within(self.search.ranked()[0], labels, vetted=False)[1])
                break
        rivals = [self._joined(r, wanted) for r in rivals if r.mixture.n_groups >= wanted]
        cuts = {k: self._cut(rival, wanted) for k, rival in enumerate(rivals, start=1)}
        cuts[0] = self._cut(_apart(plain), wanted) / 2
        return [_apart(plain), *rivals][min(sorted(cuts), key=cuts.__getitem__)]

    def _joined(self, model: Grouping, wanted: int) -> Grouping:
        assert model.owners is not None
        components = Grouping(model.mixture).memberships(self.search.table.rows).argmax(1)
        links = self.near.between(components, model.mixture.n_groups)
        return replace(model, owners=clusters.joined_into(model.owners, links, wanted))

    def _cut(self, model: Grouping, wanted: int) -> float:
        labels = model.memberships(self.search.table.rows).argmax(1)
        return self.near.normalised_cut(labels) if len(np.unique(labels)) == wanted else np.inf


def _apart(candidate: Candidate) -> Grouping:
    return Grouping(candidate.mixture, owners=np.arange(candidate.n_groups))


def _metric(table: Table, settings: Settings) -> np.ndarray:
    """Columns of equal spread. A median would see only the largest cluster's."""
    y = table.rows.y
    if settings.covariance == "identity":
        return np.diag(table.scaling.y_scale / table.scaling.y_scale.mean())
    spread = np.maximum(y.clip(*np.quantile(y, [0.02, 0.98], axis=0)).std(0), y.std(0) / PLAIN)
    return np.diag(1 / np.where(spread, spread, 1.0))
