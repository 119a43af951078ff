"""From a regression's arguments to checked rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted, validate_data

from fusiontorch._data.rows import Rows
from fusiontorch._estimators import arguments, vetting
from fusiontorch._estimators.columns import Columns, width_of
from fusiontorch._estimators.layout import Layout
from fusiontorch._estimators.units import require_apart, require_unabsorbed
from fusiontorch._support import checks
from fusiontorch._support.messages import message


def table_of(X: Any, y: Any) -> Any:
    """X, which may be None if there are no covariates."""
    return np.empty((len(arguments.as_response(y)), 0)) if X is None else X


def laid_out(
    X: Any, y: Any, sample_weight: Any, columns: Columns, varying: Any, extras: dict[str, Any]
) -> tuple[Rows, Layout]:
    """The rows to fit, and how they were made."""
    response = arguments.as_response(y)
    names = {k: getattr(v, "name", None) for k, v in extras.items() if v is not None}
    layout = Layout.of(columns, varying, y, response)
    layout = replace(layout, extras={k: v if v is None else str(v) for k, v in names.items()})
    checks.require_same_index({"X": X, "y": y, "sample_weight": sample_weight} | extras)
    require_apart(X, extras.get("units"))
    rows = layout.rows(table_of(X, y), response, **extras)
    return rows.but(weight=arguments.as_weights(sample_weight, len(response))), layout


def vet(
    X: Any, rows: Rows, layout: Layout, binary: bool, selects: bool = False, fixed: bool = False
) -> None:
    """Refuse or warn of rows that would give a wrong answer.

    If the fit `selects` among the common columns, those may be too many. If the units' intercepts
    are `fixed`, each column must vary within units.
    """
    counted = rows.take(rows.weight > 0)
    design = counted.z if selects else counted.design
    places = [message("column", "column {name!r}< of X>", name=name) for name in rows.names]
    single = getattr(X, "dtype", None) in (torch.float32, np.float32)
    vetting.require_estimable(design, places, single)
    if fixed and counted.n_units < counted.n:
        require_unabsorbed(counted, design, places)
    vetting.check_responses(counted.y, design, layout.response_names, binary)
    vetting.check_influence(rows, design, places)


def new_rows(model: Any, X: Any, y: Any, extras: dict[str, Any]) -> Rows:
    """Rows for a fitted model, laid out as its own were."""
    check_is_fitted(model)
    if X is None and y is None:
        raise ValueError("X is None. For a model without covariates, pass np.empty((n, 0)).")
    table, layout = table_of(X, y), model._layout
    width_of(table)
    validate_data(model, table, reset=False, skip_check_array=True)
    checks.require_same_index({"X": X, "y": y} | extras)
    layout.require_same_responses(y)
    layout.require_extras(extras, has_y=y is not None)
    return layout.rows(table, None if y is None else arguments.as_response(y), **extras)
