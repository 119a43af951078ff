"""The decision boundary of a structural model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from fusiontorch._estimators import StructuralHSA
from fusiontorch._estimators.glm_regressor import as_table, encode
from fusiontorch._support.frames import taking_frames
from fusiontorch.plots._style import NEUTRAL, canvas, colour, finish

_CELLS = 200


@taking_frames
def boundary(model: Any, candidates: Any, ax: Axes | None = None) -> Axes:
    """The fitted rows over the regions that a `StructuralHSA` gives each group.

    One selected variable is shown against the row's number. With more than two, the picture is a
    slice through the first two, at the means of the others.
    """
    if not isinstance(model, StructuralHSA):
        raise TypeError(f"Only a StructuralHSA has a boundary, got {type(model).__name__}.")
    check_is_fitted(model)
    columns, labels = model._candidates, model.labels_
    chosen = np.flatnonzero(np.isin(columns.sources, model.selected_))
    values = encode(columns, as_table(candidates), len(labels))[:, chosen]
    shown = np.column_stack([values, np.arange(len(labels))])[:, :2]
    names = [*(columns.terms[c] for c in chosen), "row"]
    margin = 0.05 * np.where(np.ptp(shown, axis=0), np.ptp(shown, axis=0), 1.0)
    across, up = np.meshgrid(*np.linspace(shown.min(0) - margin, shown.max(0) + margin, _CELLS).T)
    grid = np.tile(values.mean(0), (across.size, 1))
    grid[:, :2] = np.column_stack([across.ravel(), up.ravel()])[:, : len(chosen)]
    sides, ax = model.boundary_.predict(grid).reshape(across.shape), canvas(ax)
    for k in range(model.n_groups_):
        if 0 < np.mean(sides == k) < 1:
            ax.contourf(across, up, sides == k, [0.5, 1.5], colors=[colour(k)], alpha=0.12)
            ax.contour(across, up, sides == k, [0.5], colors=NEUTRAL, linewidths=1)
        rows = shown[labels == k]
        ax.scatter(rows[:, 0], rows[:, 1], s=14, color=colour(k), lw=0, label=f"group {k}")
    title = "Boundary" + (", at the other variables' means" if len(chosen) > 2 else "")
    return finish(ax, title, *names[:2])
