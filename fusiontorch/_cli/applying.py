"""Applying a saved model to new rows."""

from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._estimators import FusionClustering, GraphRegressor, OutlierShiftRegressor
from fusiontorch._fitting.shifts import residual_sizes
from fusiontorch._outliers import LoCO
from fusiontorch._report.findings import group_record, memberships
from fusiontorch._report.outliers import outlier_record
from fusiontorch._support.callers import warn
from fusiontorch._support.messages import message
from fusiontorch._support.transforms import INVERSES, as_call, is_bend
from fusiontorch._support.words import count
from fusiontorch._tables import FileTable

_FAR = 5  # standard deviations


def results(
    model: Any,
    tables: dict[str, pd.DataFrame],
    y: pd.DataFrame | None,
    extras: dict[str, pd.Series],
) -> pd.DataFrame:
    """One line for each row of the tables, which are the model's arguments."""
    X, lines = tables["X"], tables["X"].index
    if not hasattr(model, "feature_names_in_"):
        X = X.set_axis(range(X.shape[1]), axis=1) if X.shape[1] else X.to_numpy(float)
    if isinstance(model, LoCO):
        scores = -model.score_samples(X)
        return pd.DataFrame({"outlier": scores > -model.offset_, "score": scores}, lines)
    if isinstance(model, GraphRegressor):
        name = f"predicted_{model._layout.response_names[0]}"
        return pd.DataFrame({name: model.predict(**tables | {"X": X} | extras).ravel()}, lines)
    if not isinstance(model, FusionClustering):
        return _of_regression(model, tables | {"X": X} | extras, y, lines)
    if not hasattr(model, "probabilities_"):
        return pd.DataFrame({"group": model.predict(X)}, lines)
    return memberships(model.predict(X), model.predict_proba(X), lines)


def record(model: Any, results: pd.DataFrame, table: FileTable, whole: bool) -> dict[str, Any]:
    """For --json. If it is `whole`, with each result for every row of the file."""
    n_groups = getattr(model, "n_groups_", getattr(model, "n_clusters_", 1))
    found = group_record(results.reindex(columns=["group"], fill_value=0)["group"], n_groups)
    found = {"n_rows_used": len(results)} if hasattr(model, "n_regions_") else found
    found |= outlier_record(results) if "outlier" in results else {}
    if whole:
        found["results"] = results.astype(object).reindex(table.text.index).to_dict("list")
    return found


def _of_regression(
    model: Any, tables: dict[str, Any], y: pd.DataFrame | None, lines: pd.Index
) -> pd.DataFrame:
    censored = {"censored": tables.pop("censored")} if "censored" in tables else {}
    names = [f"predicted_{name}" for name in model._layout.response_names]
    predicted = pd.DataFrame(model.predict(**tables).reshape(len(lines), -1), lines, names)
    _warn_of_far_rows(model, tables["X"])
    labels, chances = model.predict_group(**tables), model.predict_group_proba(**tables)
    if y is not None:
        known = y.loc[lines].notna().all(axis=1).to_numpy()
        # Filling the gaps keeps the rows in place, so that an error names the right line.
        filled = np.where(
            known[:, None], y.loc[lines], predicted.round() if "trials" in tables else predicted
        )
        if "units" in tables:
            known, chances = _of_units(model, tables | censored, filled, known, chances)
        else:
            chances[known] = model.predict_group_proba(y=filled, **tables, **censored)[known]
        labels[known] = chances[known].argmax(1)
        if isinstance(model, OutlierShiftRegressor) and model.refine:
            sizes = residual_sizes(model._new_rows(tables["X"], filled), model._fit, labels)
            predicted["outlier"] = known & (sizes > model.shift_lam_)
    return memberships(labels, chances, lines).join(predicted).join(_undone(predicted))


def _warn_of_far_rows(model: Any, X: Any) -> None:
    """A model keeps its columns' means and spreads, but with a shared or fixed intercept others."""
    fit, layout, form = model._fit, model._layout, model._fit.model.mixture.form
    if form.fixed or form.common_intercept:
        return
    rows = layout.rows(X, None).with_columns(fit.columns)
    distances = np.abs(rows.design - fit.scaling.centre) / fit.scaling.scale
    for name, values, own in zip(rows.names, rows.covariates.T, distances.T[1:], strict=True):
        if (far := (own > _FAR) & ~np.isin(values, (0, 1))).any() and not is_bend(name):
            text = (
                "In {rows}, first on <row> {row}, {name!r} is over {far} standard deviations from "
                "its mean in the fit. The prediction there is an extrapolation."
            )
            facts = {"rows": count(far.sum(), "row"), "row": int(far.argmax()), "name": name}
            warn(message("far row", text, far=_FAR, **facts))


def _undone(predicted: pd.DataFrame) -> pd.DataFrame:
    """Predictions of log(y) and sqrt(y), back in the units of y. They are typical values."""
    undone = {
        f"predicted_{call.argument}": INVERSES[call.function](values)
        for name, values in predicted.items()
        if (call := as_call(name.removeprefix("predicted_"))) and call.function in INVERSES
    }
    return pd.DataFrame({k: v for k, v in undone.items() if k not in predicted}, predicted.index)


def _of_units(
    model: Any, tables: dict[str, Any], y: np.ndarray, known: np.ndarray, chances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose unit has some response, and the chances that only those responses give."""
    units = tables["units"]
    apart = units.where(known, "\0")  # one unit that no file can name takes the filled gaps
    found = pd.DataFrame(model.predict_group_proba(y=y, **tables | {"units": apart}))
    own = found[known].groupby(units[known].to_numpy()).first().reindex(units).to_numpy()
    seen = ~np.isnan(own[:, 0])
    return seen, np.where(seen[:, None], own, chances)
