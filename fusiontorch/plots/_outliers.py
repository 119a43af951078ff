"""The pictures in a report on outliers."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fusiontorch._outliers import LoCO
from fusiontorch.plots._style import NEUTRAL, canvas, colour, finish, plane


def rows(X: pd.DataFrame, flagged: np.ndarray, ax: Axes) -> None:
    """In their plane, with the flagged ones ringed."""
    projection, names = plane(X.to_numpy(), list(X))
    points = (X - X.mean() * (X.shape[1] > 2)).to_numpy() @ projection
    across, up = np.column_stack([points, X.index])[:, :2].T
    canvas(ax).scatter(across, up, s=14, color=colour(0), alpha=0.6, lw=0)
    ax.scatter(across[flagged], up[flagged], s=50, fc="none", ec=colour(3), label="outlier")
    finish(ax, "Rows", *[*names, "line"][:2])


def scores(model: LoCO, ax: Axes) -> None:
    """With the threshold."""
    canvas(ax).hist(model.scores_, 40, color=colour(0))
    ax.axvline(-model.offset_, color=NEUTRAL, linestyle=":")
    finish(ax, "Scores", "score", "rows")
