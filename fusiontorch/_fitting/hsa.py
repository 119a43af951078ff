"""What is special to a GLM's groups: the weighted path, and when a refit takes over."""

from dataclasses import replace

import numpy as np

from fusiontorch import graphs
from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table
from fusiontorch._fitting import refined, refit
from fusiontorch._fitting.fit import Fit
from fusiontorch._mixture import notes
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.steps import settled
from fusiontorch._proposals.partitions import scores_along
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.weighted_paths import partition_into, weighted_path
from fusiontorch._solve.path import Path
from fusiontorch._support.messages import Message, message
from fusiontorch._tuning import HANDFUL

_SEPARATED = message(
    "separated",
    "The rows say next to nothing about some coefficient, as when the covariates separate the "
    "outcomes. Do not trust its size. Fewer groups or covariates may help.",
)


def settings_for(settings: Settings, used: np.ndarray) -> Settings:
    """The settings for the rows in the mask `used`, with their route."""
    weighting = settings.weighting
    assert weighting is not None
    if isinstance(graph := weighting.weights, graphs.Graph):
        edges, weights = graph.edges.numpy(force=True), graph.weights.numpy(force=True)
        inside = used[edges].all(1)
        graph = graphs.from_edges(
            int(used.sum()), (used.cumsum() - 1)[edges[inside]], weights[inside]
        )
        weighting = replace(weighting, weights=graph, max_rows=graph.n)
    route = "stratified" if used.sum() > weighting.max_rows else "all pairs"
    return replace(settings, weighting=weighting, route=route)


def select(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    """The refined groups; or the path's own, where refinement is not wanted or cannot serve."""
    path, count = weighted_path(table, settings, rng), settings.n_groups
    reveals = settings.refine and _reveals_response(table.rows)
    if reveals or not settings.refine:
        count = count or refined.select(table, settings, rng, path).model.n_groups
        text = "Note: the structure contains y, so the groups are the path's, unrefined."
        remarks = (message("unrefined", text),) * reveals
        return replace(_as_it_stands(table, settings, path, count), notes=remarks)
    chosen = refined.select(table, settings, rng, path)
    count = count or chosen.model.n_groups
    if len(np.unique(chosen.labels)) != count:
        remarks = notes.on_forcing(count, "cuts of the path")
        return replace(_as_it_stands(table, settings, path, count), notes=remarks)
    return chosen


def with_final_estimates(fit: Fit, rows: Rows, table: Table, settings: Settings) -> Fit:
    """The fit with its final estimates, and with notes on how far to trust them.

    The mixture's estimates stand unless the labels are certain, as with one group or a threshold,
    or are the path's. Then each group gets a GLM.
    """
    family, form = settings.family, fit.model.mixture.form
    assert family is not None
    fit = replace(fit, family=family.name)
    if form.never:
        text = "Note: group 0 never has an event, so it has no coefficients."
        fit = fit.noting(message("never", text))
    if family.discrete and form.family is not family:
        fit = fit.noting(*_on_extra_spread(fit, rows, settings))
    # One group's GLM is the mixture's own fit, but that it has no way to estimate a shape.
    alone = form.n_groups == 1 and not family.parameters(1, 1)
    if table.rows.unit is not None:  # a GLM knows nothing of the units
        held = family.discrete and _is_held_by_prior(Expectation(fit.model.mixture, table.rows))
        return fit.noting(*[_SEPARATED] * held)
    if fit.covariance is None or alone:
        fit = refit.refitted(fit, rows, settings)
    elif family.discrete and _is_held_by_prior(Expectation(fit.model.mixture, table.rows)):
        firth = refit.refitted(fit, rows, settings)
        fit = firth if any(note.kind == "separated" for note in firth.notes) else fit
    return fit.noting(*refit.on_restating(fit, rows))


def _on_extra_spread(fit: Fit, rows: Rows, settings: Settings) -> list[Message]:
    assert settings.family is not None
    law = "a binomial's" if rows.trials is not None else "Poisson counts do"
    text = "Note: the counts vary more than {law}, and the standard errors allow for that."
    remarks = [message("extra spread", text, law=law)]
    if (name := refit.likely_exposure(fit, rows, settings.family)) is not None:
        text = (
            "Note: the counts grow in proportion to {name!r}, so it may be an exposure. If it is, "
            "give it as <exposure> and not as a covariate."
        )
        remarks.append(message("exposure", text, name=name))
    return remarks


def _is_held_by_prior(here: Expectation) -> bool:
    """Whether the rows say next to nothing about some coefficient, as when they are separated."""
    basis = here.form.vector.coefficient_basis
    return bool(np.linalg.eigvalsh(basis.T @ here.known_gram[0] @ basis)[0] < 0.2)


def _reveals_response(rows: Rows) -> bool:
    """Shares that depend on y itself make the mixture no likelihood of y."""
    if not rows.structure.shape[1]:
        return False
    design, y = np.column_stack([rows.design, rows.structure]), rows.y
    left = y - design @ np.linalg.lstsq(design, y)[0]
    return bool(len(y) > design.shape[1] and left.std() < 1e-6 * y.std())


def _as_it_stands(table: Table, settings: Settings, path: Path, count: int) -> Selection:
    """The path's partition, with a mixture around it for new rows."""
    rows, members = table.rows, np.eye(count)[partition_into(path, count)].T
    assert settings.family is not None
    form = Form(settings.family, count, 1, rows.z.shape[1], rows.x.shape[1])
    form = form.but(gating=tuple((c,) for c in range(rows.structure.shape[1])))
    mixture = settled(table, Mixture.of(form), members, HANDFUL)
    order = (rows.z.mean(0) @ mixture.theta)[:, 0].argsort()
    model = Grouping(mixture.recast(form, order), blind=bool(form.gating) and rows.is_binary)
    return Selection(model, members[order].argmax(0), path, scores_along(path, {}))
