"""Applying a saved model to new rows."""

from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._estimators import FusionClustering, OutlierShiftRegressor
from fusiontorch._fitting.shifts import residual_sizes
from fusiontorch._outliers import LoCO
from fusiontorch._report.findings import memberships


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
    if not isinstance(model, FusionClustering):
        return _of_regression(model, tables | {"X": X} | extras, y, lines)
    if not hasattr(model, "probabilities_"):
        return pd.DataFrame({"group": model.predict(X)}, lines)
    return memberships(model.predict(X), model.predict_proba(X), lines)


def _of_regression(
    model: Any, tables: dict[str, Any], y: pd.DataFrame | None, lines: pd.Index
) -> pd.DataFrame:
    censored = {"censored": tables.pop("censored")} if "censored" in tables else {}
    names = [f"predicted_{name}" for name in model._layout.response_names]
    predicted = pd.DataFrame(model.predict(**tables).reshape(len(lines), -1), lines, names)
    labels, chances = model.predict_group(**tables), model.predict_group_proba(**tables)
    if y is not None:
        known = y.loc[lines].notna().all(axis=1).to_numpy()
        # Filling the gaps keeps the rows in place, so that an error names the right line.
        filled = np.where(
            known[:, None], y.loc[lines], predicted.round() if "trials" in tables else predicted
        )
        chances[known] = model.predict_group_proba(y=filled, **tables, **censored)[known]
        labels[known] = chances[known].argmax(1)
        if isinstance(model, OutlierShiftRegressor) and model.refine:
            sizes = residual_sizes(model._new_rows(tables["X"], filled), model._fit, labels)
            predicted["outlier"] = known & (sizes > model.shift_lam_)
    return memberships(labels, chances, lines).join(predicted)
