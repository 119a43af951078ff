"""The groups of a regression, by the mixture engine, in any family."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.distance import pdist

from fusiontorch._data.on_device import on_device
from fusiontorch._data.table import Table
from fusiontorch._fitting import searching
from fusiontorch._mixture import guards, inference, notes, polish
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.notes import Notes
from fusiontorch._mixture.search import Search, nearest_in_size
from fusiontorch._proposals.partitions import scores_along
from fusiontorch._proposals.routes import Subset
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._solve.path import Path
from fusiontorch._tuning import MANY_ROWS, PLENTY_ROWS


def select(
    table: Table, settings: Settings, rng: np.random.RandomState, given: Path | None = None
) -> Selection:
    """Find the subgroups. A `given` path on all the rows proposes, and is the one reported."""
    few, choose = Subset.of(table, settings, rng), partial(leader, settings=settings)
    seen = given if given is None or few.table is table else given._for_rows(few.rows)
    search, path = searching.search_groups(few.table, settings, rng, choose, seen)
    if (size := _second_size(few.table, settings)) > few.table.n and few.table is not table:
        more = Subset.sampled(table, size, rng).table
        search = searching.second_look(search, choose(search), more)
    best = choose(search) if settings.n_groups and settings.family is None else None
    if best is None or _is_usable(best, settings):
        chosen = concluded(table, settings, search, path)
    else:
        chosen = searching.forced(table, settings, best.mixture, path)
    return few.for_all(chosen) if given is None else replace(chosen, path=given)


def concluded(table: Table, settings: Settings, search: Search, path: Path) -> Selection:
    """The search's best model, estimated on all the table's rows, with its notes."""
    best, remarks = _judged(search, settings)
    criteria = searching.criteria_of(search, settings)
    if settings.criterion == "mixture":
        criteria[best.n_groups] = min(criteria[best.n_groups], best.standing)
    chosen = _estimated(table, settings, polish.with_least_effects(best), path)
    if best.n_groups == 1 and not settings.n_groups:
        remarks = notes.on_smooth_units(best.form) + remarks
    remarks = (*chosen.notes, *remarks)
    if not {"curve", "noise shape", "hidden groups"} & {note.kind for note in remarks}:
        remarks += guards.misfits(best, search.rng) * (not settings.threshold)
    return replace(chosen, scores=scores_along(path, criteria), criteria=criteria, notes=remarks)


def _second_size(first: Table, settings: Settings) -> int:
    """How many rows the search goes on with, after it has seen the `first`."""
    if first.rows.z.shape[1] * first.rows.y.shape[1] == 1:
        return (settings.max_rows if settings.path_rows else first.n) * PLENTY_ROWS // MANY_ROWS
    return settings.max_rows if settings.path_rows else 0


def leader(search: Search, settings: Settings) -> Candidate:
    """The candidate that stands to be chosen."""
    ranked = sorted(search.candidates, key=searching.score_for(settings))
    if wanted := settings.n_groups:
        return nearest_in_size([c for c in ranked if _is_usable(c, settings)] or ranked, wanted)
    return next(filter(_are_apart, ranked) if settings.criterion == "mbic" else search.grouped())


def _judged(search: Search, settings: Settings) -> tuple[Candidate, Notes]:
    if settings.n_groups == 1:
        hides = guards.choose(search)[0].n_groups > 1
        return guards.one_group(search, hides), notes.on_hidden_groups() * hides
    if settings.n_groups or settings.criterion == "mbic":
        return leader(search, settings), ()
    return guards.choose(search)


def _is_usable(candidate: Candidate, settings: Settings) -> bool:
    return candidate.n_groups == settings.n_groups and _are_apart(candidate)


def _are_apart(candidate: Candidate) -> bool:
    """Whether no two groups are merely the core and the tails of one."""
    if candidate.n_groups == 1 or candidate.form.family.discrete or candidate.form.gating:
        return True
    fits = candidate.table.rows.z @ candidate.mixture.theta / candidate.mixture.scales.min(0)
    return bool(pdist(fits.reshape(len(fits), -1)).min() > 0.5 * candidate.table.rows.n_units**0.5)


def _estimated(table: Table, settings: Settings, best: Candidate, path: Path) -> Selection:
    """The estimates on all the rows, with their covariance."""
    core = table.without_strays()
    seed, core = polish.without_borrowed_rows(core, best.mixture), on_device(core, settings.device)
    summit = polish.polished(core, seed)
    remarks = notes.on_strays(table.n - core.n)
    if settings.family is not None:
        summit = polish.narrowed(core, summit, settings.family)
    mixture, covariance = summit.here.mixture, None
    if not settings.threshold:
        covariance = inference.covariance_of(core, mixture)
        if mixture.form.fixed:
            mixture, variances = polish.with_mean_intercepts(summit.here)
            places = np.arange(mixture.theta.size).reshape(mixture.theta.shape)[:, 0]
            covariance[places, places] += variances
        if settings.penalty.grouping == "component":
            mixture, covariance = inference.tie_components(mixture, covariance, core.size)
    blind = settings.threshold or (best.follows_structure and table.rows.is_binary)
    model = Grouping(mixture.recast(mixture.form.but(threshold=False)), blind=blind)
    labels = model.memberships(on_device(table, settings.device).rows).argmax(1)
    return Selection(model, labels, path, np.empty(0), covariance, remarks, summit.converged)
