"""A plot of the units."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fusiontorch._data.sampling import members_of
from fusiontorch._support.frames import taking_frames
from fusiontorch.plots._data import fitted_rows
from fusiontorch.plots._style import canvas, colour, finish

_MOST_LINES, _MOST_STEPS = 500, 15


@taking_frames
def trajectories(
    model: Any,
    X: Any,
    y: Any,
    ax: Axes | None = None,
    *,
    units: Any,
    along: str | int | None = None,
    **extras: Any,
) -> Axes:
    """A thin line for each unit, in the colour of its group, and a thick one for each group's mean.

    Args:
        model: a regression that was fitted with units.
        X: the data that it was fitted to.
        y: likewise. Of several responses, the first is shown.
        ax: the axes.
        units: likewise.
        along: the term on the horizontal axis, by name or position. The default is the one that
            rises most steadily through each unit's rows, as time does; or else the rows' order.
        extras: as in `groups`.
    """
    rows, names = fitted_rows(model, X, y, extras | {"units": units})
    assert rows.unit is not None
    members, ax, up = members_of(rows.unit), canvas(ax), rows.y[:, 0]
    across, title = _axis(model, rows, along, members)
    shown = members[:: 1 + len(members) // _MOST_LINES]
    lines = [np.c_[across[own], up[own]][across[own].argsort(kind="stable")] for own in shown]
    colours = [colour(model.labels_[own[0]]) for own in shown]
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.7, alpha=0.35))
    steps = np.unique(across)
    if len(steps) > 2 * _MOST_STEPS:
        steps = np.quantile(across, np.arange(_MOST_STEPS) / _MOST_STEPS)
    step = steps.searchsorted(across, "right")
    for k in np.unique(model.labels_):
        own = np.flatnonzero(model.labels_ == k)
        means = np.array(
            [[across[own[s]].mean(), up[own[s]].mean()] for s in members_of(step[own])]
        )
        ax.plot(*means.T, color=colour(k), linewidth=2.5, label=f"group {k}")
    return finish(ax, "Units by group", title, names[0])


def _axis(model: Any, rows: Any, along: Any, members: list[np.ndarray]) -> tuple[np.ndarray, str]:
    terms, order = list(rows.names), np.concatenate(members)
    if along is not None:
        listed = model._layout.columns.terms
        if along not in (*listed, *range(len(listed))):
            raise ValueError(f"along must be one of {listed}, or its position; got {along!r}.")
        chosen = terms.index(along if isinstance(along, str) else listed[along])
        return rows.covariates[:, chosen], terms[chosen]
    rises = (np.diff(rows.covariates[order], axis=0) > 0)[np.diff(rows.unit[order]) == 0].sum(0)
    if rises.any():
        return rows.covariates[:, rises.argmax()], terms[rises.argmax()]
    position = np.empty(rows.n)
    position[order] = np.concatenate([np.arange(len(own)) for own in members])
    return position, "row within its unit"
