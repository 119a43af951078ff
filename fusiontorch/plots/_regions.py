"""A plot of a coefficient's regions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from sklearn.utils.validation import check_is_fitted

from fusiontorch.plots._style import canvas, colour, finish, plane


def regions(model: Any, term: str | int = 0, ax: Axes | None = None) -> Axes:
    """One coefficient of a `GraphRegressor`, by name or position: a map, or steps along a line.

    The steps have their 95% intervals. Without coordinates, they run along the sites' numbers.
    """
    check_is_fitted(model, "row_coef_")
    names, fit, places, ax = model.varying_names_, model._fit, model._places, canvas(ax)
    if term not in (*names, *range(len(names))):
        raise ValueError(f"term must be one of {names}, or its position; got {term!r}.")
    c = names.index(term) if isinstance(term, str) else term
    values = fit.theta[:, c]
    title = (
        f"{'Slope of ' * bool(c)}{names[c]}: {fit.counts[c]} region{'s' * int(fit.counts[c] > 1)}"
    )
    if places.points is None or places.line is not None:
        line = np.arange(len(values)) if places.line is None else places.line
        order, ends = line.argsort(), model.summary().coefficients.to_numpy()[:, -2:]
        low, high = ends[fit.counts[:c].sum() + fit.labels[c, order]].T
        ax.fill_between(
            line[order], low, high, step="post", color=colour(0), alpha=0.2, linewidth=0
        )
        ax.step(line[order], values[order], where="post", color=colour(0), linewidth=2)
        if places.dated:
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        return finish(ax, title, (places.axes or ["site"])[0], "coefficient")
    projection, axes = plane(places.points, places.axes)
    size = np.clip(20_000 / len(values), 0.5, 60)
    across, up = (places.points @ projection).T
    dots = ax.scatter(across, up, c=values, s=size, linewidths=0)
    ax.figure.colorbar(dots, ax=ax)
    return finish(ax, title, *axes)
