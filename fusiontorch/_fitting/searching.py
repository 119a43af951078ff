"""Paths propose partitions, the engine refines them, and its best mixture starts the next path."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._data.sampling import k_means
from fusiontorch._data.scaling import Scaling, whitening
from fusiontorch._data.table import Table
from fusiontorch._mixture import moves, notes
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families import (
    CorrelatedT,
    Family,
    OwnCorrelatedT,
    SkewedT,
    StudentT,
    UnitT,
)
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.search import Scope, Search
from fusiontorch._proposals.joint import joint_partitions
from fusiontorch._proposals.partitions import partitions_on
from fusiontorch._proposals.paths import run_path
from fusiontorch._proposals.published import unrefined
from fusiontorch._proposals.published.mbic import model_mbic
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.starts import given_metric, learns_correlations, starts
from fusiontorch._solve.path import Path
from fusiontorch._support.messages import message
from fusiontorch._tuning import SHORT_RUN


def table_for(rows: Rows, settings: Settings) -> Table:
    """Only a measured response can be shifted and scaled."""

    def scaling_of(rows: Rows) -> Scaling:
        family = settings.family or StudentT
        rows = rows.within_units() if "fixed" in settings.unit_intercepts else rows
        scaling = (
            Scaling.of(rows) if family.linear else Scaling.of_columns(rows, family.level(rows))
        )
        return scaling.anchored(rows.z.shape[1]) if settings.common_intercept else scaling

    return Table.of(rows, scaling_of)


def scope_for(table: Table, settings: Settings) -> Scope:
    """What the search may try. Its noise is wider than the user's, so misfit is no group."""
    rows, family = table.rows, settings.family or StudentT
    families: tuple[type[Family], ...] = (family.widened(rows),)
    if settings.threshold and family.linear:
        families = (family,)
    elif family.linear and rows.unit is not None:
        families = (StudentT,) if rows.limits is not None else (UnitT, StudentT)
    elif family.linear and rows.y.shape[1] == 1:
        bare = rows.missing is None and rows.classes is None
        families = (StudentT, SkewedT) if bare else (StudentT,)
    elif learns_correlations(table, settings):
        # With common coefficients, a covariance for each group would couple the regressions.
        coupled = rows.x.shape[1] or settings.common_intercept
        families = (CorrelatedT, *[OwnCorrelatedT] * (not coupled), StudentT)
    scope = Scope(families, settings.n_groups, settings.common_intercept, settings.threshold)
    if rows.z.shape[1] == 1 and "fixed" in settings.unit_intercepts:  # nothing could differ
        scope = replace(scope, most=1, n_groups=None)
    return replace(scope, unit_intercepts=settings.unit_intercepts, smooth=settings.smooth)


def score_for(settings: Settings) -> Callable[[Candidate], float]:
    """The engine's criterion, or the papers'."""
    if settings.criterion == "mixture":
        return lambda candidate: candidate.score
    return lambda candidate: model_mbic(candidate.table.rows, settings, Grouping(candidate.mixture))


def search_groups(
    table: Table,
    settings: Settings,
    rng: np.random.RandomState,
    choose: Callable[[Search], Candidate],
    given: Path | None = None,
) -> tuple[Search, Path]:
    """The search when it has ended, and the last path. Given a path, no other is run."""
    search = Search(table.for_search(), scope_for(table, settings), rng)
    run = partial(run_path, table, settings)
    for path in (run(**start) for start in starts(table, settings)) if given is None else [given]:
        add_path(search, path, table)
    if not settings.threshold:
        search.add_partitions(joint_partitions(search.table, rng))
        search.add_gaps()
        if search.pooled.form.q == 1:
            search.add_partitions(
                moves.slices(search.pooled, k) for k in {3, settings.n_groups or 3}
            )
    search.explore()
    if settings.n_groups and table.rows.z.shape[1] == 1 and not table.scaling.keeps_y:
        search.add_partitions([_slices(search.table, settings, search.ranked()[0].mixture)])
        search.explore()
    for _ in range(SHORT_RUN if given is None else 0):
        best = choose(search)
        mixture, rows = best.mixture, table.rows
        if (
            mixture.form.d * mixture.form.q == 1
            and np.std(rows.x @ (mixture.beta - path[0].beta.numpy())) < 0.3
        ):
            break  # the last path began at much the same slopes
        theta = mixture.theta[Expectation(mixture, rows).memberships.argmax(0)]
        add_path(
            search, path := run(mixture.beta, theta, metric_within(table, settings, mixture)), table
        )
        search.explore()
        if choose(search) is best:
            break
    return search, path


def add_path(search: Search, path: Path, table: Table) -> None:
    """Refine the partitions on a path that ran on the table's rows."""
    search.add_partitions(partitions_on(path), table)


def second_look(search: Search, chosen: Candidate, table: Table) -> Search:
    """The leaders' search, gone on with on more rows, where fainter groups can show."""
    again = Search(table.for_search(), search.scope, search.rng, search.pooled.mixture)
    again.overflows = search.overflows
    leaders = dict.fromkeys([search.best(1), search.ranked()[0], chosen])
    again.add((leader.mixture for leader in leaders), finalists=len(leaders))
    again.explore()
    return again


def criteria_of(search: Search, settings: Settings) -> dict[int, float]:
    """The best score for each number of groups that was tried."""
    score, best = score_for(settings), dict[int, float]()
    for candidate in search.candidates:
        best[candidate.n_groups] = min(score(candidate), best.get(candidate.n_groups, np.inf))
    return dict(sorted(best.items()))


def forced(table: Table, settings: Settings, nearest: Mixture, path: Path) -> Selection:
    """The requested number of groups, when the likelihood leaves some empty or coinciding."""
    rows, slices = table.rows, _slices(table, settings, nearest)
    if len(slices) != (count := settings.n_groups):
        text = (
            "<n_groups>={count} is too many: the rows take only {distinct} distinct value(s)"
            f"{', after the covariates' if rows.x.shape[1] else ''}. Ask for fewer."
        )
        raise ValueError(message("too many groups", text, count=count, distinct=len(slices)))
    left, theta = rows.y - rows.x @ nearest.beta, np.zeros((len(slices), *nearest.theta.shape[1:]))
    theta[:, 0] = slices * rows.weight @ left / (slices @ rows.weight)[:, None]
    order = theta[:, 0, 0].argsort()
    labels = slices[order].argmax(0)
    model = unrefined.model_with(table, labels, theta[order], nearest.beta)
    model = replace(model, mixture=model.mixture.but(gate=0.0))  # so new rows join the nearest
    return Selection(
        model, labels, path, np.full(len(path), np.inf), notes=notes.on_forcing(len(slices))
    )


def _slices(table: Table, settings: Settings, mixture: Mixture) -> np.ndarray:
    """Memberships in up to `settings.n_groups` groups, by k-means on what B leaves of y."""
    left = table.rows.y - table.rows.x @ mixture.beta
    points = left @ metric_within(table, settings, mixture)
    count = min(settings.n_groups or 1, len(np.unique(left.round(7), axis=0)))
    return k_means(points, count, np.random.RandomState(0), n_init=3) == np.arange(count)[:, None]


def metric_within(table: Table, settings: Settings, mixture: Mixture) -> np.ndarray:
    """Whitening by the pooled covariance within the groups. One response keeps its units."""
    if settings.covariance == "identity" or mixture.form.d * mixture.form.q == 1:
        return given_metric(table, settings)
    pooled = np.average(mixture.noise, 0, Expectation(mixture, table.rows).mean_shares)
    if settings.penalty.grouping == "component":  # a rotation would mix the components
        pooled = np.diag(pooled.diagonal())
    return whitening(pooled)
