"""From points to clusters, refined or as the path leaves them."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table
from fusiontorch._fitting import searching
from fusiontorch._fitting.fit import Fit
from fusiontorch._mixture import guards, notes, polish
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.clusters import owners_of
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.search import Search, nearest_in_size
from fusiontorch._proposals import linkage
from fusiontorch._proposals.partitions import scores_along
from fusiontorch._proposals.published import unrefined
from fusiontorch._proposals.routes import Subset, on_stand_ins, routed
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.starts import given_metric
from fusiontorch._tuning import MAX_ITER, PLAIN


def find_clusters(
    points: np.ndarray, settings: Settings, rng: np.random.RandomState
) -> tuple[Fit, np.ndarray]:
    """The fit, and the columns that it uses: a constant one says nothing about the clusters."""
    varies = np.ptp(points, axis=0) > 0
    columns = np.flatnonzero(varies) if varies.any() else np.arange(1)
    table = Table.of(Rows.of_points(points[:, columns]))
    settings = routed(table.rows, settings, shapes=True)
    if settings.refine:
        chosen = _refined(table, settings, rng)
    else:
        chosen = on_stand_ins(table, settings, rng, partial(_from_path, rng=rng))
    return Fit.of(table, chosen, np.arange(0), 0, settings.route), columns


def _refined(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    """The best mixture, with its components joined where no valley parts them."""
    wanted, by_mbic = settings.n_groups, settings.criterion == "mbic"
    few, leader = Subset.of(table, settings, rng), partial(_leader, settings=settings)
    # Joined components may make up the wanted number, so the search may go beyond it.
    search, path = searching.search_groups(few.table, settings, rng, leader, tiles=True)
    best, criteria, remarks = leader(search), searching.criteria_of(search, settings), notes.Notes()
    owners = np.arange(best.n_groups) if by_mbic or best.n_groups == wanted else owners_of(best)
    if owners.any() and not wanted and not by_mbic:
        remarks = notes.on_evidence(best.score, search.best(1).score)
        if beaten := guards.rival(search, best, owners.max() + 1):
            owners, remarks = 0 * owners, beaten
    here, converged = polish.polished(table.without_strays(), best.mixture, in_order=False)
    model = Grouping(here.mixture, owners=owners)
    model = replace(model, owners=model.theta[:, 0, 0].argsort().argsort()[owners])
    labels = model.memberships(table.rows).argmax(1)
    if wanted not in (None, len(np.unique(labels))):
        return few.for_all(searching.forced(table, settings, best.mixture, path))
    scores = scores_along(path, criteria)
    return few.for_all(Selection(model, labels, path, scores, None, remarks, converged, criteria))


def _leader(search: Search, settings: Settings) -> Candidate:
    ranked, by_mbic = (
        sorted(search.candidates, key=searching.score_for(settings)),
        settings.criterion == "mbic",
    )
    count = ranked[0].n_groups if by_mbic else owners_of(ranked[0]).max() + 1
    if wanted := settings.n_groups:
        return ranked[0] if count == wanted else nearest_in_size(ranked, wanted)
    if count > 1 or by_mbic:
        return ranked[0]
    # Many small components can chain clusters together that a few large ones tell apart.
    return next(c for c in ranked if c.distinct and c.valleys.min() >= PLAIN / 2)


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
    model = unrefined.around(table, labels, centres[order, None], no_slopes)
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
