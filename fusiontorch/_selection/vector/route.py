"""From a table to its subgroups: paths and mixtures in turn, then the choice among them."""

from collections.abc import Callable

import numpy as np
from sklearn.cluster import KMeans

from fusiontorch._path import Path
from fusiontorch._selection import notes
from fusiontorch._selection.contracts import MAX_ROWS, Selection, Settings
from fusiontorch._selection.mbic import model_mbic
from fusiontorch._selection.partitions import scores_along
from fusiontorch._selection.paths import run_path
from fusiontorch._selection.routes import Subset
from fusiontorch._selection.table import Table
from fusiontorch._selection.vector import inference
from fusiontorch._selection.vector.matching import with_least_effects
from fusiontorch._selection.vector.mixture import Form, Mixture, refine
from fusiontorch._selection.vector.rivals import better_explanation
from fusiontorch._selection.vector.search import Candidate, Pool
from fusiontorch._selection.vector.starts import given_metric, starts, whitening

_MAX_ROUNDS = 3
_SURE = 0.9


def select(
    table: Table, settings: Settings, rng: np.random.RandomState, given: Path | None = None
) -> Selection:
    """Find the subgroups of a regression. A `given` path adds seeds, and is the one reported."""

    def score(candidate: Candidate) -> float:
        if settings.criterion == "mixture":
            return candidate.bic
        return model_mbic(candidate.table.rows, settings, candidate.mixture)

    def choose(pool: Pool) -> Candidate:
        ranked = sorted(pool.ranked(), key=score)
        if settings.n_groups:
            return of_size(ranked, settings.n_groups)
        return next(c for c in ranked if settings.criterion == "mbic" or c.distinct)

    few = Subset.of(table, settings, rng)
    seeding = given if given is None or few.table is table else given._for_rows(few.rows)
    pool, best, path = search(few.table, settings, rng, choose, seeding)
    path, report = (path, few.for_all) if given is None else (given, lambda chosen: chosen)
    ranked, remarks = sorted(pool.ranked(), key=score), tuple[str, ...]()
    scores = scores_along(path, {c.n_groups: score(c) for c in reversed(ranked)})
    if settings.n_groups not in (None, best.n_groups):
        return report(forced(table, settings, best.mixture, path, scores))
    if settings.criterion == "mixture" and not settings.n_groups:
        single = next(c for c in ranked if c.n_groups == 1)
        remarks = notes.on_choice(best, single, ranked[0])
        if best.n_groups > 1 and (rival := better_explanation(best, single)):
            best, remarks = single, notes.beaten_by(rival, best.n_groups)

    core, searched = table.without_strays(), few.table.without_strays()
    mixture = with_least_effects(searched, best.mixture)
    mixture = polished(table, _without_borrowed_rows(core, mixture)).ordered()
    covariance = inference.covariance(core, mixture, searched)
    if settings.penalty.grouping == "component":
        mixture, covariance = inference.tie_components(mixture, covariance, core.rows.weight.sum())
    labels = mixture.memberships(table.rows).argmax(1)
    remarks = (*notes.on_strays(table.n - core.n), *remarks)
    return report(Selection(mixture, labels, path, scores, covariance, remarks, mixture.converged))


def search(
    table: Table,
    settings: Settings,
    rng: np.random.RandomState,
    choose: Callable[[Pool], Candidate],
    given: Path | None = None,
) -> tuple[Pool, Candidate, Path]:
    """Paths seed mixtures, and the chosen mixture starts the next path and sets its metric.

    Returns the mixtures, the chosen one, and the path from it.
    """
    pool = Pool(table, settings, rng)
    if given is not None:
        pool.add_path(given)
    for start in starts(table, settings):
        pool.add_path(run_path(table, settings, **start))
    pool.add_joint_clusters()
    pool.explore()
    if settings.n_groups and table.rows.z.shape[1] == 1:
        leader = pool.ranked()[0].mixture
        slices = _slices(table, settings, leader)
        pool.add([Mixture.around(table, slices, pool.forms[0])])
        pool.explore()
    for _ in range(_MAX_ROUNDS):
        best = choose(pool)
        theta = best.mixture.theta[best.mixture.memberships(table.rows).argmax(1)]
        metric = _metric(table, settings, best.mixture)
        path = run_path(table, settings, best.mixture.beta, theta, metric)
        pool.add_path(path)
        pool.explore()
        if choose(pool) is best:
            break
    return pool, choose(pool), path


def of_size(ranked: list[Candidate], count: int) -> Candidate:
    """The first with that many groups, preferably all filled; or else the nearest in size."""
    return min(ranked, key=lambda c: (abs(c.n_groups - count), not c.filled))


def polished(table: Table, mixture: Mixture) -> Mixture:
    """The maximum to its last digits, on the rows as they were given; unless it loses a group."""
    tol = 1e-7 if table.n <= MAX_ROWS else 1e-7 * table.n  # each step then costs too much
    precise = refine(table.without_strays(), mixture, max_iter=3000, tol=tol)
    kept = len(np.unique(precise.memberships(table.rows).argmax(1))) == mixture.n_groups
    return precise if kept else mixture


def forced(
    table: Table, settings: Settings, nearest: Mixture, path: Path, scores: np.ndarray
) -> Selection:
    """The requested number of groups, when the likelihood leaves some empty."""
    slices = _slices(table, settings, nearest)
    mixture = Mixture.around(table, slices, Form("diagonal"))
    order = np.argsort(mixture.theta[:, 0, 0])
    remarks = notes.on_forcing(len(slices))
    return Selection(mixture.ordered(), slices[order].argmax(0), path, scores, notes=remarks)


def _without_borrowed_rows(table: Table, mixture: Mixture) -> Mixture:
    """If a group's own rows leave a slope open, it can tilt to pass through a stranger or two.

    Such a slope would be arbitrary, so those rows go back.
    """
    z, (members, precisions, *_) = table.rows.z, mixture.expect(table.rows)
    labels, changed = members.argmax(0), False
    for k, sure in enumerate(members > _SURE):
        mostly_sure = sure.sum() >= _SURE * np.count_nonzero(labels == k) > 0
        if mostly_sure and np.linalg.matrix_rank(z[sure]) < z.shape[1]:
            members[k], changed = members[k] * sure, True
    return mixture.maximised(table, members, precisions)[0] if changed else mixture


def _slices(table: Table, settings: Settings, mixture: Mixture) -> np.ndarray:
    """Memberships in `settings.n_groups` groups, by k-means on what B leaves of y."""
    rows, count = table.rows, settings.n_groups
    points = (rows.y - rows.x @ mixture.beta) @ _metric(table, settings, mixture)
    distinct = len(np.unique(points.round(7), axis=0))
    if count is None or distinct < count:
        raise ValueError(
            f"{count} groups are too many: the rows take only {distinct} distinct value(s)"
            f"{', after the covariates' if rows.x.shape[1] else ''}. Ask for fewer."
        )
    labels = KMeans(count, n_init=3, random_state=0).fit_predict(points, sample_weight=rows.weight)
    return labels == np.arange(count)[:, None]


def _metric(table: Table, settings: Settings, mixture: Mixture) -> np.ndarray:
    """Whitening by the pooled covariance within the groups."""
    if settings.covariance == "identity":
        return given_metric(table, settings)
    pooled = np.average(mixture.noise, 0, mixture.shares(table.rows).mean(0))
    if settings.penalty.grouping == "component":  # a rotation would mix the components
        pooled = np.diag(pooled.diagonal())
    return whitening(pooled)
