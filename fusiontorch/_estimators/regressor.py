"""What the regression estimators share: reading the data, predicting, and the summary."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from fusiontorch import _checks
from fusiontorch._estimators import arguments, vetting
from fusiontorch._estimators.base import GroupEstimator, index_of
from fusiontorch._estimators.columns import Columns
from fusiontorch._estimators.layout import Layout
from fusiontorch._operator import Interval
from fusiontorch._selection.features import is_wide
from fusiontorch._selection.fit import Fit
from fusiontorch._selection.table import Rows

if TYPE_CHECKING:
    from fusiontorch._estimators.summary import Summary


class GroupRegressor(RegressorMixin, GroupEstimator):
    """A regression whose rows fall into groups. A subclass defines `fit`."""

    _title = "Subgroup regression"

    n_groups: int | None
    categorical: Any
    select_features: bool | str

    def predict(self, X: Any) -> np.ndarray:
        """Predict y for rows of unknown group: each group's fit, weighted by its share at X."""
        rows = self._new_rows(X)
        return self._layout.like_y(self._fit.fitted(rows, self._fit.shares(rows)))

    def predict_group(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's likeliest group, given X and, if it is known, y."""
        return self.predict_group_proba(X, y).argmax(1)

    def predict_group_proba(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's probability of each group, (n, groups), given X and, if it is known, y."""
        rows = self._new_rows(X, y)
        return self._fit.shares(rows) if y is None else self._fit.memberships(rows)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The estimates with their standard errors, tests and 1 − `alpha` intervals.

        Print it, or take the data frames in its `coefficients` and `groups`.
        """
        from fusiontorch._estimators.summary import summarise

        check_is_fitted(self)
        alpha = Interval(0.0, 1.0).check("alpha", alpha)
        return summarise(self._title, self._fit, self._layout, alpha)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _labels_for(self, X: Any, y: Any, **extras: Any) -> np.ndarray:
        return self.predict_group(X, arguments.as_response(y), **extras)

    def _read(
        self, X: Any, y: Any, sample_weight: Any, varying: Any = None, binary: bool = False
    ) -> tuple[Rows, Layout, bool]:
        """The checked rows, how they were laid out, and whether to select among the columns."""
        response = arguments.as_response(y)
        table = np.empty((len(response), 0)) if X is None else X
        layout = Layout.of(Columns.of(table, self.categorical), varying, y, response)
        _checks.require_same_index({"X": X, "y": y, "sample_weight": sample_weight})
        rows = layout.rows(table, response)
        rows = rows._replace(weight=arguments.as_weights(sample_weight, len(response)))
        counted, d = rows.only(rows.weight > 0), rows.z.shape[1]
        selects = arguments.as_choice("select_features", self.select_features, "auto", True, False)
        if selects == "auto":
            selects = is_wide(len(counted.y) - d + 1, rows.x.shape[1])
        design = counted.z if selects else np.column_stack([counted.z, counted.x])
        labels = [*layout.varying_names[1:], *layout.common_names]
        names = [f"column {label!r} of X" for label in labels]
        single = getattr(X, "dtype", None) in (torch.float32, np.float32)
        vetting.require_estimable(design, names, single)
        vetting.check_responses(counted.y, design, layout.response_names, binary)
        vetting.check_influence(rows, design, names)
        return rows, layout, selects

    def _count(self, rows: Rows) -> int | None:
        """`n_groups`, checked."""
        if self.n_groups is None:
            return None
        count = _checks.as_count("n_groups", self.n_groups)
        n = rows.weight.astype(bool).sum()
        d = rows.z.shape[1]
        if d == 1 and count > n // 2:
            raise ValueError(f"n_groups must be at most half the {n} rows, got {count}.")
        if count > n // (d + 1):
            raise ValueError(
                f"n_groups must be at most {n // (d + 1)}, got {count}: each group needs "
                f"{d + 1} of the {n} rows. Lower it, or let fewer columns vary."
            )
        return count

    def _keep(self, X: Any, rows: Rows, layout: Layout, fit: Fit) -> None:
        """Set the fitted attributes."""
        self._warn_unless_converged(fit, "n_groups")
        if fit.undetermined.any():
            warnings.warn(layout.describe_undetermined(fit), stacklevel=3)
        validate_data(self, rows.x if X is None else X, skip_check_array=True)
        self._fit, self._layout, self._index = fit, layout, index_of(X)
        self.labels_, self.n_groups_ = fit.labels, len(fit.theta)
        self.probabilities_ = fit.memberships(rows)
        theta = np.where(fit.undetermined[:, :, None], np.nan, fit.theta).transpose(0, 2, 1)
        self.coef_ = fit.beta[:, 0] if layout.flat else fit.beta.T
        self.group_coef_ = theta[:, 0] if layout.flat else theta
        self.common_names_, self.varying_names_ = layout.common_names, layout.varying_names
        self.support_, self.covariances_ = layout.support(fit), fit.noise
        self.path_, self.criterion_path_, self.route_ = fit.path, fit.scores, fit.route

    def _new_rows(self, X: Any, y: Any = None) -> Rows:
        check_is_fitted(self)
        response = None if y is None else arguments.as_response(y)
        if X is None and response is None:
            raise ValueError("X is None. For a model without covariates, pass np.empty((n, 0)).")
        table = np.empty((len(response), 0)) if X is None else X  # type: ignore[arg-type]
        self._require_same_columns(table)
        _checks.require_same_index({"X": X, "y": y})
        self._layout.require_same_responses(y)
        return self._layout.rows(table, response)
