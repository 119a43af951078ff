"""From a command's options to an estimator, and from its fit to the findings."""

from typing import Any

import numpy as np
import pandas as pd

from fusiontorch import _estimators, _report, losses
from fusiontorch._cli.options import Method
from fusiontorch._cli.variables import ModelData
from fusiontorch._outliers import LoCO

Result = tuple[Any, _report.Findings]

_MOST_OUTLIERS = 0.05  # of skewed data, a threshold for normal rows would mark far more


def subgroups(method: Method, data: ModelData) -> Result:
    """`SubgroupRegressor`, unless the family or a structure calls for a GLM."""
    robust = method.loss is not None or method.quantile is not None
    family = _family_for(method, data, robust)
    bounded = "censored" in data.extras or isinstance(method.limits, tuple)
    settings = _settings(method)
    settings.update(penalty=str(method.penalty), varying=data.varying or None)
    extras: dict[str, Any] = {"sample_weight": data.weights, **data.extras}
    model: Any
    if family == "gaussian" and data.structure is None and data.candidates is None:
        if {"exposure", "trials"} & set(data.extras):
            raise ValueError("--exposure and --trials are for counts. Leave out --family gaussian.")
        settings.update(intercept=method.intercept, limits=method.limits)
        model = _estimators.SubgroupRegressor(
            loss=_loss(method), n_groups=method.groups, **settings
        )
    elif bounded:
        raise ValueError(
            "--limits and --censored are for the gaussian family without --structure or "
            "--candidates. Leave them out."
        )
    elif robust and (family, method.loss) != ("gaussian", "squared"):
        raise ValueError(
            "--loss and --quantile are for the gaussian family without --structure or "
            "--candidates. Leave them out, since the family sets the loss."
        )
    elif data.candidates is None:
        model = _estimators.HSA(
            family, n_groups=method.groups, intercept=method.intercept, **settings
        )
        extras["structure"] = data.structure
    else:
        model = _estimators.StructuralHSA(family, n_groups=method.groups or 2, **settings)
        extras = {"candidates": data.candidates}
    model, found = _regression(model, data, extras)
    yes_or_no = family == "logistic" and "trials" not in data.extras
    if yes_or_no and method.family is None:
        found.notes.insert(0, "The response has two values, so the family is logistic.")
    helped = data.structure is not None or data.candidates is not None or "units" in extras
    if yes_or_no and not helped:
        found.notes.append(
            "Groups in a yes or no show only with --units, --structure or --candidates."
        )
    return model, found


def regions(method: Method, data: ModelData) -> Result:
    """`GraphRegressor`."""
    model = _estimators.GraphRegressor(_family_for(method, data), data.varying or None)
    model.fit(*_fitted_to(data), data.coordinates, **data.extras)
    return model, _report.of_regions(model, data.y.index)


def shifts(method: Method, data: ModelData) -> Result:
    """`OutlierShiftRegressor`."""
    model = _estimators.OutlierShiftRegressor(
        n_groups=method.groups, limits=method.limits, **_settings(method)
    )
    return _regression(model, data, {})


def clusters(method: Method, data: ModelData) -> Result:
    """`FusionClustering`."""
    model = _estimators.FusionClustering(
        loss=_loss(method),
        penalty=str(method.penalty),
        n_clusters=method.groups,
        **_settings(method),
    )
    return model.fit(_points(data), None, data.weights), _report.of_clusters(model, data.X)


def outliers(method: Method, data: ModelData) -> Result:
    """`LoCO`, on columns of equal spread."""
    if constant := [name for name, column in _points(data).items() if not np.ptp(column)]:
        raise ValueError(f"Column {constant[0]!r} is constant. Leave it out.")
    share = method.share or "auto"
    model = LoCO(
        method.neighbours or (5, 20),
        scoring=method.scoring,
        metric="seuclidean",
        contamination=share,
    )
    if np.mean(model.fit_predict(data.X) < 0) > _MOST_OUTLIERS and method.share is None:
        model.set_params(contamination=_MOST_OUTLIERS)._marking(_MOST_OUTLIERS)
    return model, _report.of_outliers(model, data.X)


def _family_for(method: Method, data: ModelData, robust: bool = False) -> str:
    if method.family is not None:
        return "logistic" if method.family == "binomial" else str(method.family)
    if "exposure" in data.extras:
        return "poisson"
    binary = data.y.shape[1] == 1 and set(data.y.iloc[:, 0].unique()) == {0, 1} and not robust
    return "logistic" if binary or "trials" in data.extras else "gaussian"


def _settings(method: Method) -> dict[str, Any]:
    return {
        "random_state": method.seed,
        "device": None if method.device == "cpu" else method.device,
    }


def _loss(method: Method) -> str | losses.Loss:
    return (
        str(method.loss or "huber") if method.quantile is None else losses.Quantile(method.quantile)
    )


def _fitted_to(data: ModelData) -> tuple[pd.DataFrame | None, pd.DataFrame | pd.Series]:
    """X and y as the estimators take them."""
    y = data.y.iloc[:, 0] if data.y.shape[1] == 1 else data.y
    return data.X if data.X.shape[1] else None, y


def _regression(model: Any, data: ModelData, extras: dict[str, Any]) -> Result:
    X, y = _fitted_to(data)
    model.fit(X, y, **extras)
    pvalue, asked = None, model.n_groups is not None and data.candidates is None
    if any(note.kind == "weak evidence" for note in model._fit.notes) and not asked:
        pvalue = model.test_groups(X, y, **extras, random_state=model.random_state).pvalue
    found = _report.of_regression(model, data.X, data.y, data.candidates, data.extras, pvalue)
    if data.weights is not None:
        found.facts["Weights"] = f"{data.weights.name}; the groups' sizes and means ignore them"
        if idle := np.count_nonzero(data.weights == 0):
            found.notes.append(f"{idle:,} row(s) have weight 0, and so a group but no say.")
    return model, found


def _points(data: ModelData) -> pd.DataFrame:
    if not data.X.shape[1]:
        raise ValueError(
            "No column holds usable numbers. List some with --columns or, if the table was "
            "misread, set --separator or --header-row."
        )
    return data.X
