"""Plots of the rows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.preprocessing import scale
from sklearn.utils.validation import check_is_fitted

from fusiontorch._data.rows import Rows
from fusiontorch._estimators.regressor import GroupRegressor
from fusiontorch._mixture.families import FAMILIES
from fusiontorch._mixture.glm import fit_glm
from fusiontorch._support.frames import taking_frames
from fusiontorch.plots._style import NEUTRAL, canvas, colour, finish, plane

_BINS = 40


@taking_frames
def groups(model: Any, X: Any, y: Any = None, ax: Axes | None = None, **extras: Any) -> Axes:
    """The rows, in the colours of their groups. X and y are those that the model was fitted to.

    One response is shown against the covariate whose slope differs most between the groups, or
    else against the common covariates' effect, with each group's line. Several responses are
    shown less that effect. Beyond two columns, the view is their first principal components.

    `extras` are any `exposure`, `trials`, `offset`, `censored` or `units` that `fit` was given.
    Counts are then shown as rates, and successes as proportions.
    """
    rows, names = fitted_rows(model, X, y, extras)
    fit, labels, ax = model._fit, model.labels_, canvas(ax)
    if rows.y.shape[1] == 1 and (rows.z.shape[1] > 1 or fit.beta.any()):
        points, names = _draw_lines(ax, model, rows, names[0])
    else:
        points = rows.y - rows.x @ fit.beta
        names = [f"{name}, adjusted" for name in names] if fit.beta.any() else names
        projection, names = plane(points, names)
        points = (points - points.mean(0) * (len(projection) > 2)) @ projection
    if points.shape[1] == 1:
        parts = [points[labels == k, 0] for k in range(len(fit.theta))]
        style = {"color": list(map(colour, range(len(parts)))), "stacked": True}
        ax.hist(parts, _BINS, label=[f"group {k}" for k in range(len(parts))], **style)  # type: ignore[arg-type]
        return finish(ax, "Groups", names[0], "rows")
    for k in range(len(fit.theta)):
        style = {"color": colour(k), "alpha": 0.6, "linewidths": 0, "s": 14}
        ax.scatter(*points[labels == k].T, label=f"group {k}", **style)  # type: ignore[arg-type]
    if np.any(outliers := getattr(model, "outliers_", False)):
        ax.scatter(
            points[outliers, 0],
            points[outliers, 1],
            s=50,
            facecolors="none",
            edgecolors="k",
            label="outlier",
        )
    return finish(ax, "Groups", *names)


@taking_frames
def residuals(
    model: Any, X: Any, y: Any = None, ax: Axes | None = None, *, response: int = 0, **extras: Any
) -> Axes:
    """The residuals of one pooled fit, and those within the groups.

    With one group those are the same, so it draws the residuals against the fit.
    `response` is the column of y or, for a clustering, of X. `extras` are as in `groups`.
    """
    rows, names = fitted_rows(model, X, y, extras)
    if response not in range(len(names)):
        raise ValueError(f"response must be from 0 to {len(names) - 1}, got {response!r}.")
    fit, observed, ax = model._fit, rows.y[:, response], canvas(ax)
    known = getattr(model, "_known", None)
    own = None if known is None or rows.unit is None else known.changes[rows.unit]
    fitted = fit.fitted(rows, np.eye(len(fit.theta))[fit.labels], own)[:, response]
    after = observed - fitted
    if len(fit.theta) == 1:
        return _against_fit(ax, fitted, after, names[response])
    design = np.column_stack([rows.z, rows.x[:, fit.beta.any(1)]])
    design[:, 1:] = scale(design)[:, 1:]
    family = FAMILIES[fit.family or "gaussian"]
    pooled = fit_glm(design, rows.but(y=observed[:, None]), family)
    before = observed - family.mean(
        design @ pooled.coef + (0 if rows.offset is None else rows.offset[:, 0])
    )
    # A few far rows must not squeeze the rest into one bar.
    low, high = np.quantile(np.r_[before, after], [0.1, 0.9])
    reach = 1.5 * (high - low) or 1.0
    ends = (
        max(low - reach, min(before.min(), after.min())),
        min(high + reach, max(before.max(), after.max())),
    )
    ax.hist(before, _BINS, range=ends, color=NEUTRAL, alpha=0.45, label="before: one group")
    ax.hist(
        after,
        _BINS,
        range=ends,
        color=colour(0),
        histtype="step",
        lw=1.8,
        label="after: within the groups",
    )
    ax.margins(y=0.25)  # room for the legend
    beyond = np.count_nonzero((after < ends[0]) | (after > ends[1]))
    title = f"Residuals, with {beyond} out of view" if beyond else "Residuals"
    ax.locator_params(axis="x", nbins=5)  # more long numbers would overlap
    return finish(ax, title, f"residual of {names[response]}", "rows")


def _against_fit(ax: Axes, fitted: np.ndarray, residual: np.ndarray, name: str) -> Axes:
    """With a running median, which shows a bend. A constant fit leaves only a histogram."""
    if not np.ptp(fitted):
        ax.hist(residual, _BINS, color=colour(0), alpha=0.7)
        return finish(ax, "Residuals", f"residual of {name}", "rows")
    ax.scatter(fitted, residual, s=10, color=colour(0), alpha=0.5, linewidths=0)
    ax.axhline(0, color=NEUTRAL, lw=1)
    bands = np.array_split(fitted.argsort(), min(max(len(fitted) // 20, 1), 15))
    medians = [[np.median(values[band]) for band in bands] for values in (fitted, residual)]
    ax.plot(*medians, color=colour(1), lw=2, label="running median")
    return finish(ax, "Residuals against the fit", f"fitted {name}", "residual")


def fitted_rows(model: Any, X: Any, y: Any, extras: dict[str, Any]) -> tuple[Rows, list[str]]:
    """The data as the model read them, and the names of the responses."""
    check_is_fitted(model, "path_")
    if isinstance(model, GroupRegressor):
        if y is None:
            raise ValueError("y is None; a regression's plots need the response.")
        rows = model._new_rows(X, y, **dict.fromkeys(model._layout.extras) | extras)
        names = model._layout.response_names
        rows, names = _per_unit(rows, names, model._fit.family or "gaussian")
    else:
        rows, terms = model._new_rows(X), model.term_names_
        names = [terms[c] for c in model._cells.numbers] or ["no numbers"]
        if rows.missing is not None and rows.n == len(model.labels_):  # a gap is at its centre
            rows = rows.but(y=np.where(rows.missing, model._fit.theta[model.labels_, 0], rows.y))
    if len(rows.y) != len(model.labels_):
        raise ValueError(
            f"The model was fitted to {len(model.labels_)} rows, but X has {len(rows.y)}."
        )
    return rows, names


def _per_unit(rows: Rows, names: list[str], family: str) -> tuple[Rows, list[str]]:
    """The responses without their trials and, where that can be done, their offset."""
    if rows.trials is not None:
        rows = rows.but(y=rows.y / rows.trials[:, None], weight=rows.trials, trials=None)
        names = [f"{names[0]} per trial"]
    if rows.offset is None or family == "logistic":
        return rows, names
    if FAMILIES[family].linear:
        return rows.but(y=rows.y - rows.offset, offset=None, limits=None), [
            f"{name}, less its offset" for name in names
        ]
    exposure = np.exp(rows.offset)
    return rows.but(y=rows.y / exposure, weight=exposure[:, 0], offset=None), [
        f"{names[0]} per unit of exposure"
    ]


def _draw_lines(ax: Axes, model: Any, rows: Rows, name: str) -> tuple[np.ndarray, list[str]]:
    """Draw each group's line and the pooled one. Returns the points, and the axes' names."""
    fit, labels, theta = model._fit, model.labels_, model._fit.theta[:, :, 0]
    used, up = np.flatnonzero(fit.beta[:, 0]), rows.y[:, 0]
    if rows.z.shape[1] > 1:
        c = 1 + (theta.std(0) * rows.z.std(0))[1:].argmax()
        across, slopes, title = rows.z[:, c], theta[:, c], model.varying_names_[c]
    elif len(used) == 1:
        across, slopes, title = rows.x[:, used[0]], fit.beta[used[0]], model.common_names_[used[0]]
    else:
        across, slopes, title = rows.x @ fit.beta[:, 0], np.ones(1), "effect of the covariates"
    slopes = np.broadcast_to(slopes, len(theta))
    # Any other covariates are moved to their means.
    typical = theta @ rows.z.mean(0) + rows.x.mean(0) @ fit.beta[:, 0] - slopes * across.mean()
    adjusted, mean = up, FAMILIES[fit.family or "gaussian"].mean
    if linear := fit.family in (None, "gaussian"):  # a count or a yes cannot be moved
        left = up - fit.fitted(rows, np.eye(len(theta))[labels])[:, 0]
        adjusted = typical[labels] + slopes[labels] * across + left
    for k in np.unique(labels):
        span = np.linspace(
            across[labels == k].min(), across[labels == k].max(), 2 if linear else 50
        )
        ax.plot(span, mean(typical[k] + slopes[k] * span), color=colour(k), linewidth=2)
    if linear and np.ptp(across) and len(theta) > 1:
        ends = np.array([across.min(), across.max()])
        pooled = np.polynomial.Polynomial.fit(across, adjusted, 1)
        ax.plot(ends, pooled(ends), "--", color=NEUTRAL, label="pooled")
    name = name if np.allclose(adjusted, up) else f"{name}, adjusted for the other covariates"
    return np.column_stack([across, adjusted]), [title, name]
