"""What HSA and StructuralHSA share: families, structural variables and their options."""

from typing import Any

import numpy as np
import torch
from sklearn.utils import Tags

from fusiontorch import graphs, splitting
from fusiontorch._data.rows import Rows
from fusiontorch._estimators import arguments
from fusiontorch._estimators.columns import Columns
from fusiontorch._estimators.layout import Layout
from fusiontorch._estimators.regressor import GroupRegressor
from fusiontorch._mixture.families import FAMILIES, Binomial, Family
from fusiontorch._proposals.paths import affordable_rows
from fusiontorch._proposals.settings import Settings, Weighting
from fusiontorch._support import checks
from fusiontorch._support.callers import warn
from fusiontorch._support.messages import message
from fusiontorch._support.operator import NON_NEGATIVE
from fusiontorch._tuning import MANY_ROWS

PATH_ROWS = 400  # the default `max_rows`

_SCHEMES = {"admm": splitting.ADMM, "ama": splitting.AMA, "dykstra": splitting.Dykstra}
_FAMILIES = {
    **{name: FAMILIES[name] for name in ("gaussian", "logistic")},
    "binomial": Binomial,
    **{name: FAMILIES[name] for name in ("poisson", "negative_binomial", "gamma")},
}


class GLMRegressor(GroupRegressor):
    """A GLM whose rows fall into groups. A subclass defines `fit` and `_task`."""

    family: str
    varying: Any
    pilot: str
    power: float
    penalty: Any
    scheme: Any
    refine: bool
    max_rows: int
    device: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    @property
    def _family(self) -> type[Family]:
        return as_family(self.family)

    def _read_glm(
        self, X: Any, y: Any, sample_weight: Any, **extras: Any
    ) -> tuple[Rows, Layout, bool]:
        family = self._family
        require_sizes_for(family, extras)
        rows, layout, selects = self._read(X, y, sample_weight, family.discrete, **extras)
        require_glm(rows, family)
        return rows, layout, selects

    def _new_rows(self, X: Any, y: Any = None, **extras: Any) -> Rows:
        rows = super()._new_rows(X, y, **extras)
        if y is not None:
            _require_support(rows, FAMILIES[self._fit.family or "gaussian"])
        return rows

    def _settings(self, X: Any, rows: Rows, weights: str | graphs.Graph, **others: Any) -> Settings:
        scheme = self.scheme
        if scheme is not None and not isinstance(scheme, splitting.Scheme):
            scheme = _SCHEMES[arguments.as_choice("scheme", scheme, *_SCHEMES)]()
        device = arguments.as_device(self.device, X)
        if (most := checks.as_count("max_rows", self.max_rows, minimum=40)) == PATH_ROWS:
            most = max(most, affordable_rows(device, rows.z.shape[1], weighted=True))
        weighting = Weighting(
            weights=weights,
            pilot=arguments.as_choice("pilot", self.pilot, "bayes", "fusion"),
            power=NON_NEGATIVE.check("power", self.power),
            scheme=scheme,
            max_rows=most,
        )
        return Settings(
            family=self._family,
            loss=self._family.loss(),
            penalty=arguments.as_penalty(self.penalty),
            n_groups=self._count(rows),
            weighting=weighting,
            refine=arguments.as_choice("refine", self.refine, True, False),
            max_rows=max(weighting.max_rows, MANY_ROWS),
            device=device,
            **others,
        )


def as_family(name: Any) -> type[Family]:
    """The argument `family`."""
    return _FAMILIES[arguments.as_choice("family", name, *_FAMILIES)]


def require_sizes_for(family: type[Family], extras: dict[str, Any]) -> None:
    """Trials and exposures each suit some families only."""
    if extras.get("trials") is not None and family is not Binomial:
        raise ValueError(
            message("trials", "<trials> is for the binomial <family>. Choose that one.")
        )
    if extras.get("exposure") is not None and (family.linear or family is Binomial):
        text = "<exposure> is for a <family> with the log link, such as poisson. Or use <offset>."
        raise ValueError(message("exposure", text))


def require_glm(rows: Rows, family: type[Family]) -> None:
    """One response, which the family can describe."""
    if rows.y.shape[1] > 1:
        text = "<y> must be one column. For several, <drop the GLM|use SubgroupRegressor>."
        raise ValueError(message("several responses", text))
    _require_support(rows, family)
    counted = rows.take(rows.weight > 0)
    values = counted.y[:, 0] / (1 if counted.trials is None else counted.trials)
    if not family.linear and not np.ptp(values):
        what = (
            "is constant"
            if not family.discrete
            else "has one class"
            if family is Binomial
            else "has one count"
        )
        text = f"<y> {what}: every value is {values[0] + 0:g}, so there is nothing to fit."
        raise ValueError(message("constant", text))
    if family is Binomial and rows.trials is None and (values % 1).any():
        text = (
            "<y> holds proportions, so each row counts as one trial and the errors are too "
            "large. Give the successes as <y>, and their totals as <trials>."
        )
        warn(message("proportions", text))


def _require_support(rows: Rows, family: type[Family]) -> None:
    if rows.trials is not None:  # which have been checked with y
        return
    if family is Binomial and (above := rows.y[:, 0] > 1).any():
        text = (
            "<y> must be between 0 and 1, but <row> {row} has {value:g}. Recode classes as 0 and "
            "1; or, if it counts successes, give their totals as <trials>."
        )
        raise ValueError(
            message("support", text, row=int(above.argmax()), value=rows.y[above.argmax(), 0])
        )
    family.loss().check_response(torch.from_numpy(rows.y))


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
    names = checks.column_names(table)
    if table.shape[1:] != (len(columns.names),) or (
        names not in (None, columns.names) and columns.named
    ):
        raise ValueError(
            f"{argument} must have the columns {columns.names}, as when it was fitted."
        )
    if len(table) != n:
        raise ValueError(f"{argument} has {len(table)} rows, but needs {n}.")
    return columns.encode(table)
