"""Plots against λ."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.cluster import hierarchy
from sklearn.metrics import rand_score
from sklearn.utils.validation import check_is_fitted

from fusiontorch._proposals.linkage import linkage
from fusiontorch._proposals.partitions import sizeable_groups
from fusiontorch._solve.path import Path
from fusiontorch.plots._style import NEUTRAL, canvas, colour, finish, plane

_LAMBDA = "fusion penalty λ"
_MOST_LINES, _MOST_LEAVES, _MOST_LABELS = 2000, 300, 16


def path(model: Any, ax: Axes | None = None, *, coefficient: int | None = None) -> Axes:
    """Each row's coefficient against λ, in the colour of its group.

    Args:
        model: a fitted estimator, or a `Path`.
        ax: where to draw.
        coefficient: which entry of a row's flattened Θ. By default, the first principal
            component if there are several.
    """
    solutions = model if isinstance(model, Path) else _fitted(model).path_
    rows = slice(None, None, 1 + len(solutions[0].theta) // _MOST_LINES)
    theta = np.stack([s.theta[rows].flatten(1).numpy(force=True) for s in solutions])
    if coefficient is None and theta.shape[2] > 1:
        spread = np.column_stack([theta[0], np.zeros((theta.shape[1], 1))])  # at least 3 columns
        heights, name = theta @ plane(spread, [])[0][:-1, 0], "first principal component of Θ"
    elif (coefficient or 0) in range(theta.shape[2]):
        heights = theta[:, :, coefficient or 0]
        name = (
            "each row's intercept"
            if coefficient is None
            else f"each row's coefficient {coefficient}"
        )
    else:
        raise ValueError(
            f"coefficient must be from 0 to {theta.shape[2] - 1}, got {coefficient!r}."
        )
    lams, ax = solutions.lams.numpy(), canvas(ax)
    lines = np.stack(np.broadcast_arrays(lams[:, None], heights), axis=2)[lams.argsort()]
    colours = [colour(0)] if isinstance(model, Path) else list(map(colour, model.labels_[rows]))
    ax.add_collection(LineCollection(list(lines.swapaxes(0, 1)), colors=colours, alpha=0.3, lw=0.7))
    if lams.min() > 0:
        _log_axis(ax)
    ax.autoscale_view()
    return finish(ax, "Solution path", _LAMBDA, name)


def criterion(model: Any, ax: Axes | None = None) -> Axes:
    """The criterion against λ, with the number of groups that each stretch stands for.

    For the mixture's BIC, that is the number of groups that are not tiny.
    """
    scores, lams = _fitted(model).criterion_path_, model.path_.lams.numpy()
    shown, ax = np.isfinite(scores), canvas(ax)
    ax.plot(lams[shown], scores[shown], ".-", color=colour(0))
    as_it_stands = getattr(model, "criterion", None) == "mbic" and model._fit.covariance is None
    counts = np.array(
        [s.n_groups if as_it_stands else sizeable_groups(s).shape[1] for s in model.path_]
    )[shown]
    changes = np.flatnonzero(np.diff(counts, prepend=0))
    for i in changes[np.diff(changes, append=2 * len(counts)) >= len(counts) / _MOST_LABELS]:
        place = lams[shown][i], scores[shown][i]
        ax.annotate(str(counts[i]), place, (0, 6), textcoords="offset points", ha="center")
    if shown.any():
        fits = [rand_score(model.labels_, s.labels.numpy()) for s in model.path_]
        nearest = lams[np.where(shown, fits, -1).argmax()]
        ax.axvline(nearest, color=NEUTRAL, linestyle=":", label="nearest to the answer")
    _log_axis(ax)
    ax.margins(0.1, 0.2)
    name = "modified BIC" if getattr(model, "criterion", None) == "mbic" else "mixture BIC"
    return finish(ax, "Criterion, by number of groups", _LAMBDA, name)


def dendrogram(model: Any, ax: Axes | None = None) -> Axes:
    """The order in which rows fuse. Each group's branches have its colour."""
    labels, n = _fitted(model).labels_, len(model.labels_)
    matrix = getattr(model, "linkage_", None)
    if matrix is None:
        matrix = linkage(model.path_, model.path_[0].theta.flatten(1).numpy(), labels)
    owners = labels.tolist()  # of each node, or −1 if it spans groups
    for a, b in matrix[:, :2].astype(int):
        owners.append(owners[a] if owners[a] == owners[b] else -1)
    ax = canvas(ax)
    hierarchy.dendrogram(
        matrix,
        p=_MOST_LEAVES,
        truncate_mode="lastp" if n > _MOST_LEAVES else None,
        no_labels=True,
        link_color_func=lambda node: NEUTRAL if owners[node] < 0 else colour(owners[node]),
        ax=ax,
    )
    for lines in ax.collections:
        lines.set_linewidth(0.8)
    return finish(ax, "Dendrogram", "rows", _LAMBDA)


def _log_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    low, high = ax.dataLim.intervalx
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _fitted(model: Any) -> Any:
    check_is_fitted(model, "path_")
    return model
