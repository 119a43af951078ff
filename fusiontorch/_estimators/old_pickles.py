"""Opening a `SubgroupRegressor` that was pickled when it had one response's intercepts only."""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from fusiontorch._estimators.columns import Columns
from fusiontorch._estimators.layout import Layout
from fusiontorch._selection import notes
from fusiontorch._selection.fit import Fit
from fusiontorch._selection.scalar import mixture
from fusiontorch._selection.scalar.model import Intercepts
from fusiontorch._selection.table import Units

# Those pickles name private modules that have moved. Their records need only hold attributes.
_records = ModuleType("records")
vars(_records).update(Selection=SimpleNamespace, Units=SimpleNamespace)
for _name, _module in {"mixture": mixture, "selection": _records, "sample": _records}.items():
    sys.modules[f"fusiontorch._selection.{_name}"] = _module


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The fitted attributes in today's form. Without the data, `probabilities_` stays unknown."""
    if "_chosen" not in state:
        return state
    state = dict(state)
    chosen, old, names = (state.pop(key) for key in ("_chosen", "_units", "_column_names"))
    model, count, p = Intercepts(chosen.mixture, chosen.draws), state["n_groups_"], len(names)
    pooled, y_scale = np.r_[old.intercept, old.slopes][:, None], np.array([old.y_scale])
    fit = Fit(
        theta=state["group_coef_"].reshape(count, 1, 1),
        beta=state["coef_"].reshape(p, 1),
        covariance=chosen.covariance,
        noise=model.noise * y_scale**2,
        undetermined=np.zeros((count, 1), dtype=bool),
        labels=state["labels_"],
        path=state["path_"],
        scores=np.full(len(state["path_"]), np.inf),
        notes=(
            *notes.on_strays(chosen.strays),
            *[f"Note: {chosen.remark}."][: bool(chosen.remark)],
        ),
        converged=chosen.converged,
        model=model,
        units=Units(
            np.r_[0, old.x_centre], np.r_[1, old.x_scale], pooled, y_scale, np.empty((2, 0))
        ),
        columns=np.arange(p),
        size=len(state["labels_"]),
    )
    responses, flat = [state.pop("_response_name")], state["coef_"].ndim == 1
    layout = Layout(Columns(names, {}), np.zeros(p, dtype=bool), responses, flat)
    return state | {
        "_fit": fit,
        "_layout": layout,
        "_index": None,
        "common_names_": names,
        "varying_names_": layout.varying_names,
        "support_": layout.support(fit),
        "covariances_": fit.noise,
        "criterion_path_": fit.scores,
    }
