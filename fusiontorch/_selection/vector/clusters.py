"""Clusters of any shape: unions of a mixture's components that no valley parts."""

from dataclasses import dataclass, replace

import numpy as np

from fusiontorch._selection import notes
from fusiontorch._selection.contracts import Selection, Settings
from fusiontorch._selection.mbic import model_mbic
from fusiontorch._selection.partitions import scores_along
from fusiontorch._selection.routes import Subset
from fusiontorch._selection.table import Rows, Table
from fusiontorch._selection.vector import route
from fusiontorch._selection.vector.mixture import Mixture
from fusiontorch._selection.vector.rivals import better_explanation
from fusiontorch._selection.vector.search import TILED_VALLEY, Candidate, Pool

_THIN = np.log(2.5)  # for each dimension: how far background lies below the clusters' log density


@dataclass(frozen=True)
class Clusters:
    """A `Model` whose groups each have one or more of the mixture's components."""

    mixture: Mixture
    owners: np.ndarray  # (components,): the cluster of each

    @property
    def theta(self) -> np.ndarray:
        return np.tensordot(self._parts, self.mixture.theta, 1)

    @property
    def beta(self) -> np.ndarray:
        return self.mixture.beta

    @property
    def noise(self) -> np.ndarray:
        offsets = self.mixture.theta - self.theta[self.owners]  # (components, 1, q)
        return np.tensordot(
            self._parts, self.mixture.noise + offsets.transpose(0, 2, 1) @ offsets, 1
        )

    def shares(self, rows: Rows) -> np.ndarray:
        return self.mixture.shares(rows) @ self._members.T

    def memberships(self, rows: Rows) -> np.ndarray:
        return self.mixture.memberships(rows) @ self._members.T

    def describe(self, covariates: list[str]) -> dict[str, str]:
        return self.mixture.describe(covariates)

    @property
    def _members(self) -> np.ndarray:
        return self.owners == np.arange(self.owners.max() + 1)[:, None]

    @property
    def _parts(self) -> np.ndarray:
        """Each component's share of its cluster, (clusters, components)."""
        shares = self._members * np.exp(self.mixture.gate[:, 0])
        return shares / shares.sum(1, keepdims=True)


def select(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    """Find the clusters."""
    wanted, by_mbic = settings.n_groups, settings.criterion == "mbic"

    def score(candidate: Candidate) -> float:
        if by_mbic:
            return model_mbic(candidate.table.rows, settings, candidate.mixture)
        return candidate.bic

    def choose(pool: Pool) -> Candidate:
        ranked = sorted(pool.ranked(), key=score)
        count = ranked[0].n_groups if by_mbic else _owners(ranked[0]).max() + 1
        if wanted:
            return ranked[0] if count == wanted else route.of_size(ranked, wanted)
        if count > 1 or by_mbic:
            return ranked[0]
        # Many small components can chain clusters together that a few large ones tell apart.
        return next(c for c in ranked if c.distinct and c.valleys.min() >= TILED_VALLEY)

    few = Subset.of(table, settings, rng)
    pool, best, path = route.search(few.table, settings, rng, choose)
    ranked = sorted(pool.ranked(), key=score)
    scores = scores_along(path, {c.n_groups: score(c) for c in reversed(ranked)})
    owners = np.arange(best.n_groups) if by_mbic or best.n_groups == wanted else _owners(best)
    single, remarks = next(c for c in ranked if c.n_groups == 1), tuple[str, ...]()
    if owners.any() and not wanted and not by_mbic:
        remarks = notes.on_choice(best, single, best)
        if rival := better_explanation(best, single):
            owners, remarks = 0 * owners, notes.beaten_by(rival, owners.max() + 1)
    model = Clusters(route.polished(table, best.mixture), owners)
    model = replace(model, owners=model.theta[:, 0, 0].argsort().argsort()[owners])
    labels = model.memberships(table.rows).argmax(1)
    if wanted not in (None, len(np.unique(labels))):
        return few.for_all(route.forced(table, settings, best.mixture, path, scores))
    converged = model.mixture.converged
    return few.for_all(Selection(model, labels, path, scores, None, remarks, converged))


def _owners(candidate: Candidate) -> np.ndarray:
    """Join the components that no valley parts, the densest first.

    A thin component of outliers has no valley with any cluster. It joins one of them, and must
    not then join them to each other.
    """
    mixture, owners = candidate.mixture, np.arange(candidate.n_groups)
    pairs = np.argwhere(np.triu(~candidate.parted))
    heights = mixture.gate[:, 0] - np.linalg.slogdet(mixture.noise)[1] / 2
    thin = _THIN * mixture.theta.shape[2]
    for a, b in pairs[np.lexsort([candidate.valleys[*pairs.T], -heights[pairs].min(1)])]:
        left, right = owners == owners[a], owners == owners[b]
        if min(heights[left].max(), heights[right].max()) < min(heights[a], heights[b]) + thin:
            owners[right] = owners[a]
    return np.unique(owners, return_inverse=True)[1]
