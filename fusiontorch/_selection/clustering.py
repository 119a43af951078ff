"""From points to clusters, refined or as the path leaves them."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from fusiontorch._selection import linkage, unrefined
from fusiontorch._selection.contracts import Selection, Settings
from fusiontorch._selection.fit import Fit
from fusiontorch._selection.routes import on_stand_ins, routed
from fusiontorch._selection.table import Rows, Table
from fusiontorch._selection.vector import clusters
from fusiontorch._selection.vector.starts import given_metric

_MAX_REWEIGHTINGS = 500


def find_clusters(
    points: np.ndarray, settings: Settings, rng: np.random.RandomState
) -> tuple[Fit, np.ndarray]:
    """The fit, and the columns that it uses: a constant one says nothing about the clusters."""
    varies = np.ptp(points, axis=0) > 0
    columns = np.flatnonzero(varies) if varies.any() else np.arange(1)
    table = Table.of(Rows.of_points(points[:, columns]))
    settings = routed(table.rows, settings)
    if settings.refine:
        chosen = clusters.select(table, settings, rng)
    else:
        chosen = on_stand_ins(table, settings, rng, partial(_from_path, rng=rng))
    return Fit.of(table, chosen, np.arange(0), 0, settings.route), columns


def _from_path(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    if settings.published:
        path = unrefined.published_path(table, settings, warm=True)
        # Schuberg charges for a cluster whatever its dimension.
        scores = unrefined.mbic_along(table, settings, path, per_group=1)
        labels = path[int(scores.argmin())].labels.numpy()
    else:
        refined = clusters.select(table, settings, rng)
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
    for _ in range(_MAX_REWEIGHTINGS):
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
