"""From a regression's rows to its subgroups: the columns, the route, and the final estimates."""

from dataclasses import replace
from functools import partial

import numpy as np

from fusiontorch import losses
from fusiontorch._selection import features, two_penalties, unrefined
from fusiontorch._selection.contracts import Selection, Settings
from fusiontorch._selection.fit import Fit
from fusiontorch._selection.quantiles import quantile_fit
from fusiontorch._selection.routes import on_stand_ins, routed
from fusiontorch._selection.scalar import route as scalar_route
from fusiontorch._selection.table import Rows, Table, Units
from fusiontorch._selection.vector import route as vector_route

_MAX_SCREENINGS = 4


def find_subgroups(rows: Rows, settings: Settings, rng: np.random.RandomState) -> Fit:
    """Fit the rows that have weight, and label them all."""
    used, p = rows.weight > 0, rows.x.shape[1]
    counted, columns = rows.only(used), np.arange(p)
    settings = routed(counted, settings)
    if not settings.select_features or not p:
        table = Table.of(counted)
        chosen = _select(table, settings, rng)
    elif settings.published:
        screened = counted._replace(x=counted.x[:, features.screen(counted)])
        table = Table.of(counted, partial(Units.of, y_scale=Units.of(screened).y_scale))
        chosen = on_stand_ins(table, settings, rng, two_penalties.select)
    else:
        table, chosen, columns = _select_with_columns(counted, settings, rng)
    fit = Fit.of(table, chosen, columns, p, settings.route)
    if isinstance(settings.loss, losses.Quantile) and settings.refine:
        fit = _at_quantile(fit, table, settings.loss.tau.item())
    return fit.extended(rows, used)


def _select(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    scalar = table.rows.y.shape[1] == table.rows.z.shape[1] == 1
    refine = (scalar_route if scalar else vector_route).select

    def from_path(table: Table, settings: Settings) -> Selection:
        if settings.published:  # Chen starts each λ afresh
            path = unrefined.published_path(table, settings, warm=scalar)
            return unrefined.best_by_mbic(table, settings, path)
        refined = refine(table, settings, rng)
        solution = unrefined.closest_to(table, settings, refined)
        return unrefined.as_selection(table, solution, refined.path, refined.scores)

    if settings.refine:
        return refine(table, settings, rng)
    return on_stand_ins(table, settings, rng, from_path)


def _select_with_columns(
    rows: Rows, settings: Settings, rng: np.random.RandomState
) -> tuple[Table, Selection, np.ndarray]:
    """Choose the columns and the groups in turn, until the columns repeat."""
    tried = [features.screen(rows)]
    while True:
        table = Table.of(rows._replace(x=rows.x[:, tried[-1]]))
        chosen = _select(table, settings, rng)
        support = features.rescreen(rows.x[table.position.argsort()], tried[-1], table, chosen)
        if support in tried or len(tried) == _MAX_SCREENINGS:
            return table, chosen, np.array(tried[-1], dtype=np.int64)
        tried.append(support)


def _at_quantile(fit: Fit, table: Table, tau: float) -> Fit:
    """The mixture estimates medians. Any other quantile takes a regression of its own."""
    if tau == 0.5:
        return fit
    theta, beta, covariance = quantile_fit(table.rows, fit.model.memberships(table.rows), tau)
    theta, slopes = table.units.restore(theta, beta)
    beta = np.zeros_like(fit.beta)
    beta[fit.columns] = slopes
    covariance = table.units.restore_covariance(covariance, *theta.shape[:2])
    return replace(fit, theta=theta, beta=beta, covariance=covariance, quantile=tau)
