"""What HSA and StructuralHSA share: families, structural variables and their options."""

import warnings
from typing import Any

import numpy as np
import torch
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from fusiontorch import _checks, graphs, splitting
from fusiontorch._estimators import arguments
from fusiontorch._estimators.columns import Columns
from fusiontorch._estimators.layout import Layout
from fusiontorch._estimators.regressor import GroupRegressor
from fusiontorch._operator import NON_NEGATIVE
from fusiontorch._selection.families import FAMILIES
from fusiontorch._selection.fit import Fit
from fusiontorch._selection.hsa.options import Options
from fusiontorch._selection.table import Rows

_SCHEMES = {"admm": splitting.ADMM, "ama": splitting.AMA, "dykstra": splitting.Dykstra}


class GLMRegressor(GroupRegressor):
    """A GLM whose rows fall into groups. A subclass defines `fit`."""

    select_features = False

    family: str
    varying: Any
    pilot: str
    power: float
    penalty: Any
    scheme: Any
    refine: bool
    max_rows: int
    device: Any

    def score(self, X: Any, y: Any, sample_weight: Any = None, **extras: Any) -> float:
        """R² of `predict`, to which any `structure` or `candidates` are passed on."""
        return r2_score(y, self.predict(X, **extras), sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    def _read_glm(self, X: Any, y: Any, sample_weight: Any) -> tuple[Rows, Layout]:
        name = arguments.as_choice("family", self.family, *FAMILIES)
        rows, layout, _ = self._read(X, y, sample_weight, self.varying, binary=name == "logistic")
        if rows.y.shape[1] > 1:
            raise ValueError("y must be one column. For several responses, use SubgroupRegressor.")
        FAMILIES[name].loss().check_response(torch.from_numpy(rows.y))
        counted = rows.y[rows.weight > 0]
        if name != "gaussian" and not np.ptp(counted):
            what = {"logistic": "has one class", "poisson": "has one count"}.get(
                name, "is constant"
            )
            raise ValueError(
                f"y {what}: every value is {counted[0, 0] + 0:g}, so there is nothing to fit."
            )
        return rows, layout

    def _new_rows(self, X: Any, y: Any = None) -> Rows:
        rows = super()._new_rows(X, y)
        if y is not None:
            FAMILIES[self._fit.family or "gaussian"].loss().check_response(torch.from_numpy(rows.y))
        return rows

    def _options(self, X: Any, rows: Rows, weights: str | graphs.Graph) -> Options:
        scheme = self.scheme
        if scheme is not None and not isinstance(scheme, splitting.Scheme):
            scheme = _SCHEMES[arguments.as_choice("scheme", scheme, *_SCHEMES)]()
        return Options(
            family_name=self.family,
            n_groups=self._count(rows),
            weights=weights,
            pilot=arguments.as_choice("pilot", self.pilot, "bayes", "fusion"),
            power=NON_NEGATIVE.check("power", self.power),
            penalty=arguments.as_penalty(self.penalty),
            scheme=scheme,
            refine=arguments.as_choice("refine", self.refine, True, False),
            max_rows=_checks.as_count("max_rows", self.max_rows, minimum=40),
            device=arguments.as_device(self.device, X),
        )

    def _keep_glm(self, X: Any, rows: Rows, layout: Layout, fit: Fit, problems: list[str]) -> None:
        for problem in problems:
            warnings.warn(problem, stacklevel=3)
        self._keep(X, rows, layout, fit)


def as_table(values: Any) -> Any:
    """A series or a vector as one column. A vector of words becomes a data frame."""
    values = values if hasattr(values, "shape") else np.asarray(values)
    if len(values.shape) != 1:
        return values
    if hasattr(values, "isna") or getattr(values.dtype, "kind", "f") in "OSU":
        import pandas as pd

        return pd.Series(values).to_frame(str(getattr(values, "name", None) or "x0"))
    return values[:, None]


def encode(columns: Columns, values: Any, n: int) -> np.ndarray:
    """The terms of a structural variable that has n rows and the model's columns."""
    table, argument = as_table(values), columns.argument
    names = _checks.column_names(table)
    if table.shape[1:] != (len(columns.names),) or (
        names not in (None, columns.names) and columns.named
    ):
        raise ValueError(
            f"{argument} must have the columns {columns.names}, as when it was fitted."
        )
    if len(table) != n:
        raise ValueError(f"{argument} has {len(table)} rows, but needs {n}.")
    return columns.encode(table)
