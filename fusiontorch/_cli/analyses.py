"""From a command's options to an estimator, and from its fit to the findings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fusiontorch import _estimators, _report, losses
from fusiontorch._cli.variables import Variables
from fusiontorch._outliers import LoCO

Result = tuple[Any, _report.Findings]

_MOST_OUTLIERS = 0.05  # of skewed data, a threshold for normal rows would mark far more


@dataclass(frozen=True)
class Method:
    """The options. Each public method is one analysis."""

    seed: int
    device: str
    groups: int | None
    penalty: str = "mcp"
    loss: str | None = None
    quantile: float | None = None
    family: str | None = None
    intercept: str = "auto"
    limits: Any = "auto"
    share: float | None = None
    neighbours: int | None = None
    scoring: str = "multiscale"

    def subgroups(self, data: Variables) -> Result:
        """`SubgroupRegressor`, unless the family or a structure calls for a GLM."""
        robust = self.loss is not None or self.quantile is not None
        family = self._family_for(data, robust)
        bounded = "censored" in data.extras or isinstance(self.limits, tuple)
        settings = self._settings
        settings.update(penalty=str(self.penalty), varying=data.varying or None)
        extras: dict[str, Any] = {"sample_weight": data.weights, **data.extras}
        model: Any
        if family == "gaussian" and data.structure is None and data.candidates is None:
            if {"exposure", "trials"} & set(data.extras):
                raise ValueError(
                    "--exposure and --trials are for counts. Leave out --family gaussian."
                )
            settings.update(intercept=self.intercept, limits=self.limits)
            model = _estimators.SubgroupRegressor(loss=self._loss, n_groups=self.groups, **settings)
        elif bounded:
            raise ValueError(
                "--limits and --censored are for the gaussian family without --structure or "
                "--candidates. Leave them out."
            )
        elif robust and (family, self.loss) != ("gaussian", "squared"):
            raise ValueError(
                "--loss and --quantile are for the gaussian family without --structure or "
                "--candidates. Leave them out, since the family sets the loss."
            )
        elif data.candidates is None:
            model = _estimators.HSA(
                family, n_groups=self.groups, intercept=self.intercept, **settings
            )
            extras["structure"] = data.structure
        else:
            model = _estimators.StructuralHSA(family, n_groups=self.groups or 2, **settings)
            extras = {"candidates": data.candidates}
        model, found = _regression(model, data, extras)
        yes_or_no = family == "logistic" and "trials" not in data.extras
        if yes_or_no and self.family is None:
            found.notes.insert(0, "The response has two values, so the family is logistic.")
        helped = data.structure is not None or data.candidates is not None or "units" in extras
        if yes_or_no and not helped:
            found.notes.append(
                "Groups in a yes or no show only with --units, --structure or --candidates."
            )
        return model, found

    def regions(self, data: Variables) -> Result:
        """`GraphRegressor`."""
        model = _estimators.GraphRegressor(self._family_for(data), data.varying or None)
        y = data.y.iloc[:, 0] if data.y.shape[1] == 1 else data.y
        model.fit(data.X if data.X.shape[1] else None, y, data.coordinates, **data.extras)
        return model, _report.of_regions(model, y.index)

    def shifts(self, data: Variables) -> Result:
        """`OutlierShiftRegressor`."""
        model = _estimators.OutlierShiftRegressor(n_groups=self.groups, **self._settings)
        return _regression(model, data, {})

    def clusters(self, data: Variables) -> Result:
        """`FusionClustering`."""
        model = _estimators.FusionClustering(
            loss=self._loss, penalty=str(self.penalty), n_clusters=self.groups, **self._settings
        )
        return model.fit(_points(data), None, data.weights), _report.of_clusters(model, data.X)

    def outliers(self, data: Variables) -> Result:
        """`LoCO`, on columns of equal spread."""
        if constant := [name for name, column in _points(data).items() if not np.ptp(column)]:
            raise ValueError(f"Column {constant[0]!r} is constant. Leave it out.")
        share = self.share or "auto"
        model = LoCO(
            self.neighbours or (5, 20),
            scoring=self.scoring,
            metric="seuclidean",
            contamination=share,
        )
        if np.mean(model.fit_predict(data.X) < 0) > _MOST_OUTLIERS and self.share is None:
            model.set_params(contamination=_MOST_OUTLIERS).fit(data.X)
        return model, _report.of_outliers(model, data.X)

    def _family_for(self, data: Variables, robust: bool = False) -> str:
        if self.family is not None:
            return "logistic" if self.family == "binomial" else str(self.family)
        if "exposure" in data.extras:
            return "poisson"
        binary = data.y.shape[1] == 1 and set(data.y.iloc[:, 0].unique()) == {0, 1} and not robust
        return "logistic" if binary or "trials" in data.extras else "gaussian"

    @property
    def _settings(self) -> dict[str, Any]:
        return {"random_state": self.seed, "device": None if self.device == "cpu" else self.device}

    @property
    def _loss(self) -> str | losses.Loss:
        return (
            str(self.loss or "huber") if self.quantile is None else losses.Quantile(self.quantile)
        )


def _regression(model: Any, data: Variables, extras: dict[str, Any]) -> Result:
    y = data.y.iloc[:, 0] if data.y.shape[1] == 1 else data.y
    model.fit(data.X if data.X.shape[1] else None, y, **extras)
    found = _report.of_regression(model, data.X, data.y, data.candidates, data.extras)
    if data.weights is not None:
        found.facts["Weights"] = f"{data.weights.name}; the groups' sizes and means ignore them"
        if idle := np.count_nonzero(data.weights == 0):
            found.notes.append(f"{idle:,} row(s) have weight 0, and so a group but no say.")
    return model, found


def _points(data: Variables) -> pd.DataFrame:
    if not data.X.shape[1]:
        raise ValueError(
            "No column holds usable numbers. List some with --columns or, if the table was "
            "misread, set --separator or --header-row."
        )
    return data.X
