"""What all the plots share."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

NEUTRAL = "#7f7f7f"

_MOST_IN_LEGEND = 12
# Matplotlib's ten, then their pale twins; without the greys, which stand for no group.
_COLOURS = [to_hex(colormaps["tab20"](i)) for i in np.r_[0:14:2, 16, 18, 1:14:2, 17, 19]]


def colour(group: int) -> str:
    """The same in every plot."""
    return _COLOURS[group % len(_COLOURS)]


def canvas(ax: Axes | None) -> Axes:
    """The user's axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Axes, title: str, across: Any, up: Any) -> Axes:
    """Add the titles and any legend. Users' names are text, never mathematics."""
    ax.set_title(title, parse_math=False)
    ax.set_xlabel(str(across), parse_math=False)
    ax.set_ylabel(str(up), parse_math=False)
    if 0 < len(ax.get_legend_handles_labels()[1]) <= _MOST_IN_LEGEND:
        ax.legend(framealpha=0.85, edgecolor="none", fontsize="small")
    return ax


def plane(points: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """A projection (columns, at most 2), and the names of its axes."""
    if points.shape[1] <= 2:
        return np.eye(points.shape[1]), names
    scale = np.where(np.ptp(points, axis=0) > 0, points.std(0), 1.0)
    axes = np.linalg.svd((points - points.mean(0)) / scale, full_matrices=False)[2][:2].T
    return axes / scale[:, None], ["first principal component", "second principal component"]
