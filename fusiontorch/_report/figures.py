"""Plots of a fitted model."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusiontorch._estimators import SubgroupRegressor


def groups_and_path(model: SubgroupRegressor, x: pd.Series, y: pd.Series) -> Figure:
    """The subgroups of a model with the one covariate x, beside the path that led to them."""
    figure = Figure(figsize=(11, 4.5), layout="constrained")  # no pyplot, so no screen is needed
    left, right = figure.subplots(1, 2)
    _draw_groups(left, model, x, y)
    _draw_path(right, model)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_groups(axes: Axes, model: SubgroupRegressor, x: pd.Series, y: pd.Series) -> None:
    slope = model.coef_.item()
    for group, intercept in enumerate(model.group_coef_.ravel()):
        rows, colour = model.labels_ == group, f"C{group}"
        ends = np.array([x[rows].min(), x[rows].max()])
        axes.scatter(x[rows], y[rows], s=14, color=colour, alpha=0.6, linewidths=0)
        label = f"group {group}, slope {slope:+.3g}"
        axes.plot(ends, intercept + slope * ends, color=colour, linewidth=2, label=label)
    pooled, ends = np.polyfit(x, y, 1), np.array([x.min(), x.max()])
    axes.plot(ends, np.polyval(pooled, ends), "k--", label=f"pooled, slope {pooled[0]:+.3g}")
    axes.set(title="Subgroups", xlabel=x.name, ylabel=y.name)
    axes.legend(frameon=False)


def _draw_path(axes: Axes, model: SubgroupRegressor) -> None:
    intercepts = np.stack([solution.theta.numpy().ravel() for solution in model.path_])
    for group in range(model.n_groups_):
        lines = intercepts[:, model.labels_ == group]
        axes.plot(model.path_.lams.numpy(), lines, color=f"C{group}", alpha=0.25, linewidth=0.7)
    axes.set(
        title="Solution path",
        xscale="log",
        xlabel="fusion penalty λ",
        ylabel="each row's intercept",
    )
