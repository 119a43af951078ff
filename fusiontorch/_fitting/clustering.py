"""From points to clusters, refined or as the path leaves them."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from fusiontorch import penalties
from fusiontorch._data.on_device import on_device
from fusiontorch._data.rows import Rows
from fusiontorch._data.sampling import nearest_among
from fusiontorch._data.table import Table
from fusiontorch._fitting import searching
from fusiontorch._fitting.fit import Fit
from fusiontorch._fitting.survey import Survey
from fusiontorch._mixture import notes, polish
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._proposals import linkage
from fusiontorch._proposals.partitions import scores_along
from fusiontorch._proposals.paths import run_path
from fusiontorch._proposals.published import unrefined
from fusiontorch._proposals.routes import Subset, on_stand_ins, routed
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.starts import given_metric
from fusiontorch._solve.path import Path
from fusiontorch._tuning import MAX_ITER, PLENTY_ROWS


def find_clusters(rows: Rows, settings: Settings, rng: np.random.RandomState) -> Fit:
    """The rows' weights are positive."""
    table = Table.of(rows)
    settings = routed(table.rows, settings, shapes=True)
    if settings.refine:
        chosen = _refined(table, settings, rng)
    else:
        chosen = on_stand_ins(table, settings, rng, partial(_from_path, rng=rng))
    return Fit.of(table, chosen, np.arange(0), 0, settings.route)


def _refined(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    """The best mixture, with its components joined where no border parts them."""
    few = Subset.of(table, settings, rng)
    survey = Survey.of(few.table.for_search(), settings, rng)
    search, path = survey.search, _reported_path(few.table, survey)
    (model, remarks), criteria = survey.choice(), searching.criteria_of(search, settings)
    mixture, converged = model.mixture, True
    if model.n_groups == mixture.n_groups and model.mixture in (
        c.mixture for c in search.candidates
    ):
        core = Subset.sampled(table, max(PLENTY_ROWS, few.table.n), rng).table.without_strays()
        here, converged = polish.polished(core, mixture, in_order=False, slack=1e-6 * core.n)
        mixture = here.mixture
    model = replace(model, mixture=search.with_background(mixture))
    model, labels = _numbered(model, on_device(table, settings.device).rows)
    if settings.n_groups not in (None, len(np.unique(labels))):
        return few.for_all(searching.forced(table, settings, mixture, path))
    if mixture.n_groups == search.most > 1 and not settings.n_groups:
        remarks += notes.on_limit(search.most)
    scores = scores_along(path, criteria)
    return few.for_all(Selection(model, labels, path, scores, None, remarks, converged, criteria))


def _numbered(model: Grouping, rows: Rows) -> tuple[Grouping, np.ndarray]:
    """With the clusters in order along the first column, and the rows' labels.

    A cluster that wins no row joins the one that wins the row where it comes nearest.
    """
    chances = model.memberships(rows)
    labels = chances.argmax(1)
    if not (won := np.bincount(labels, minlength=model.n_groups) > 0).all():
        heirs = np.where(won, np.arange(len(won)), labels[chances.argmax(0)])
        owners = np.unique(heirs[model.owners], return_inverse=True)[1]
        return _numbered(replace(model, owners=owners), rows)
    ranks = model.theta[:, 0, 0].argsort(kind="stable").argsort()
    return replace(model, owners=ranks[model.owners]), ranks[labels]


def _reported_path(table: Table, survey: Survey) -> Path:
    """The survey's, for all the rows; or else one with the pairs or penalty that were given.

    The latter runs in the metric of the best mixture, and proposes clusters too.
    """
    search, settings = survey.search, survey.settings
    # At the λ at which clusters fuse, MCP and SCAD are still L1 across all the data.
    convex = type(settings.penalty) in (penalties.L1, penalties.MCP, penalties.SCAD)
    if convex and settings.refine and settings.graph is None and settings.route != "all pairs":
        return survey.path._for_rows(nearest_among(table.rows.y, search.table.rows.y))
    path = run_path(
        table, settings, metric=searching.metric_within(table, settings, search.ranked()[0].mixture)
    )
    searching.add_path(search, path, table)
    search.explore()
    return path


def _from_path(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    if settings.published:
        path = unrefined.published_path(table, settings, warm=True)
        # Schuberg charges for a cluster whatever its dimension.
        scores = unrefined.mbic_along(table, settings, path, per_group=1)
        labels = path[int(scores.argmin())].labels.numpy()
    else:
        refined = _refined(table, settings, rng)
        path, scores = refined.path, refined.scores
        labels = unrefined.closest_to(
            table, replace(settings, n_groups=None), refined
        ).labels.numpy()
    if settings.n_groups is not None:
        exact = np.flatnonzero(path.n_groups.numpy() == settings.n_groups)
        if len(exact):
            labels = path[int(exact[scores[exact].argmin()])].labels.numpy()
        else:  # the path stepped over that number
            labels = linkage.cut(linkage.linkage(path, table.rows.y), settings.n_groups)
    centres = _refitted_centres(table, settings, labels)
    order = centres[:, 0].argsort()
    labels, no_slopes = order.argsort()[labels], np.empty((0, centres.shape[1]))
    model = unrefined.model_with(table, labels, centres[order, None], no_slopes)
    return Selection(model, labels, path, scores)


@torch.no_grad()
def _refitted_centres(table: Table, settings: Settings, labels: np.ndarray) -> np.ndarray:
    """The loss's own centre of each cluster, free of the penalty's pull towards the others."""
    metric, count = given_metric(table, settings), labels.max() + 1
    y, groups = torch.from_numpy(table.rows.y @ metric), torch.from_numpy(labels)
    weight = torch.from_numpy(table.rows.weight)
    # Off the rows themselves, where a loss with a kink would hold the iteration still.
    centres = torch.stack([y[groups == k].median(0).values for k in range(count)]) + 1e-3 * y.std(0)
    for _ in range(MAX_ITER):
        eta = centres[groups]
        force = torch.zeros_like(centres).index_add_(
            0, groups, weight[:, None] * settings.loss.gradient(eta, y)
        )
        curvature = torch.bincount(groups, weight * settings.loss.weight(eta, y))
        step = force / curvature[:, None].clamp_min(1e-12)
        centres = centres - step
        if (step.abs() <= 1e-9 * y.std(0)).all():
            break
    return centres.numpy() / metric.diagonal()
