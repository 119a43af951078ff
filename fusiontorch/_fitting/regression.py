"""From a regression's rows to its subgroups: the columns, the route, and the final estimates."""

from dataclasses import replace
from functools import partial

import numpy as np

from fusiontorch import losses
from fusiontorch._data.rows import Rows
from fusiontorch._data.scaling import Scaling
from fusiontorch._data.table import Table
from fusiontorch._fitting import features, hsa, refined, units
from fusiontorch._fitting.fit import Fit
from fusiontorch._fitting.quantiles import quantile_fit
from fusiontorch._fitting.searching import table_for
from fusiontorch._proposals.published import two_penalties, unrefined
from fusiontorch._proposals.routes import on_stand_ins, routed
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._tuning import SHORT_RUN


def find_subgroups(rows: Rows, settings: Settings, rng: np.random.RandomState) -> Fit:
    """Fit the rows that have weight, and label them all."""
    used, p = rows.weight > 0, rows.x.shape[1]
    counted, columns = rows.take(used), np.arange(p)
    counted, settings = units.with_real_units(counted, settings)
    if counted.unit is not None:
        sampled = units.first_size(counted, settings) < counted.n_units
        settings = replace(settings, route="stratified" if sampled else "all pairs")
    elif settings.family is None:
        settings = routed(counted, settings)
    else:
        settings = hsa.settings_for(settings, used)
    if not settings.select_features or not p:
        table = table_for(counted, settings)
        chosen = _select(table, settings, rng)
    elif settings.published:
        screened = counted.with_columns(features.screen(counted, settings))
        table = Table.of(counted, partial(Scaling.of, y_scale=Scaling.of(screened).y_scale))
        chosen = on_stand_ins(table, settings, rng, two_penalties.select)
    else:
        table, chosen, columns = _select_with_columns(counted, settings, rng)
    fit = Fit.of(table, chosen, columns, p, settings.route)
    if counted.unit is not None:
        fit = units.with_degrees(fit, table)
    if isinstance(settings.loss, losses.Quantile) and settings.refine:
        fit = _at_quantile(fit, table, settings.loss.tau.item())
    fit = fit.extended(rows, used)
    return fit if settings.family is None else hsa.with_final_estimates(fit, rows, table, settings)


def _select(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    if table.rows.unit is not None:
        return units.select(table, settings, rng)
    if settings.family is not None:
        return hsa.select(table, settings, rng)
    if settings.refine:
        return refined.select(table, settings, rng)
    return on_stand_ins(table, settings, rng, partial(_from_path, rng=rng))


def _from_path(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    if settings.published:  # Chen starts each λ afresh
        scalar = table.rows.y.shape[1] == table.rows.z.shape[1] == 1
        path = unrefined.published_path(table, settings, warm=scalar)
        return unrefined.best_by_mbic(table, settings, path)
    chosen = refined.select(table, settings, rng)
    solution = unrefined.closest_to(table, settings, chosen)
    return unrefined.as_selection(table, solution, chosen.path, chosen.scores)


def _select_with_columns(
    rows: Rows, settings: Settings, rng: np.random.RandomState
) -> tuple[Table, Selection, np.ndarray]:
    """Choose the columns and the groups in turn, until the columns repeat."""
    tried = [features.screen(rows, settings)]
    while True:
        table = table_for(rows.with_columns(tried[-1]), settings)
        chosen = _select(table, settings, rng)
        support = features.rescreen(rows.x, tried[-1], table, chosen.model.mixture)
        if support in tried or len(tried) > SHORT_RUN:
            return table, chosen, np.array(tried[-1], dtype=np.int64)
        tried.append(support)


def _at_quantile(fit: Fit, table: Table, tau: float) -> Fit:
    """A regression of its own. Where that cannot serve, τ is ½, and the mixture's fit stands."""
    rows = table.rows
    if rows.unit is not None or rows.limits is not None or fit.model.mixture.form.common_intercept:
        return fit
    estimates = quantile_fit(rows, fit.model.memberships(rows), tau)
    return replace(fit.with_estimates(table.scaling, *estimates), quantile=tau, given="memberships")
