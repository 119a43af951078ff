"""What the regression estimators share: reading the data, predicting, and the summary."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from fusiontorch._data.rows import Rows
from fusiontorch._estimators import arguments, reading
from fusiontorch._estimators.base import GroupEstimator, index_of
from fusiontorch._estimators.columns import Columns
from fusiontorch._estimators.layout import LAYOUT, Layout
from fusiontorch._estimators.task import Task
from fusiontorch._estimators.units import KNOWN_UNITS, KnownUnits
from fusiontorch._fitting.features import is_wide
from fusiontorch._fitting.fit import Fit
from fusiontorch._fitting.significance import GroupTest, bootstrap_test
from fusiontorch._support import checks
from fusiontorch._support.callers import warn
from fusiontorch._support.messages import message
from fusiontorch._support.operator import Interval
from fusiontorch._support.threads import limited_threads

if TYPE_CHECKING:
    import pandas as pd

    from fusiontorch._estimators.summary import Summary

_WARNED = ("separated", "restated")  # the kinds of note that are also warnings


class GroupRegressor(RegressorMixin, GroupEstimator):
    """A regression whose rows fall into groups. A subclass defines `fit` and `_task`."""

    _title = "Subgroup regression"
    _parts: ClassVar = GroupEstimator._parts | {"_layout": LAYOUT, "_known": KNOWN_UNITS}
    _known: KnownUnits | None = None

    n_groups: int | None
    categorical: Any
    select_features: bool | str

    @property
    def unit_labels_(self) -> "pd.Series":
        """Each unit's group, by its label."""
        import pandas as pd

        return pd.Series(self._units.labels, self._units.names, name="group")

    @property
    def unit_coef_(self) -> "pd.DataFrame":
        """Each unit's own varying coefficients: its group's, plus its fixed or random effects."""
        import pandas as pd

        known, layout = self._units, self._layout
        own = self._fit.theta[known.labels] + known.changes[range(len(known.labels)), known.labels]
        prefixes = [""] if own.shape[2] == 1 else [f"{name}: " for name in layout.response_names]
        terms = [prefix + term for prefix in prefixes for term in layout.varying_names]
        return pd.DataFrame(own.swapaxes(1, 2).reshape(len(own), -1), known.names, terms)

    @property
    def _units(self) -> KnownUnits:
        if self._known is None:
            raise AttributeError("Only a model that was fitted with units has this attribute.")
        return self._known

    def predict(self, X: Any) -> np.ndarray:
        """Predict y for rows of unknown group: each group's fit, weighted by its share at X."""
        return self._predicted(self._new_rows(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of `predict`."""
        return arguments.r_squared(y, self.predict(X), sample_weight)

    def predict_group(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's likeliest group, given X and, if it is known, y."""
        return self.predict_group_proba(X, y).argmax(1)

    def predict_group_proba(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's probability of each group, (n, groups), given X and, if it is known, y."""
        return self._chances(self._new_rows(X, y), y)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The estimates with their standard errors, tests and 1 − `alpha` intervals.

        Print it, or take the data frames in its `coefficients`, `groups` and `criteria`.
        """
        from fusiontorch._estimators.summary import summarise

        check_is_fitted(self)
        alpha = Interval(0.0, 1.0).check("alpha", alpha)
        chances = getattr(self, "probabilities_", None)
        return summarise(self._title, self._fit, self._layout, alpha, chances, self._known)

    def test_groups(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        n_resamples: int = 199,
        n_jobs: int | None = None,
        random_state: Any = 0,
        progress: bool | None = None,
        **extras: Any,
    ) -> GroupTest:
        """Test whether there are groups at all. A small `pvalue` says that there are.

        Samples are drawn from the best model with one group, which may have skewed noise, extra
        spread, a spread that follows X, or a curve. Each sample is searched for groups as the data
        are. The drawing stops early once the answer is clear.

        Args:
            X: the data that the model was fitted to.
            y: likewise.
            sample_weight: likewise.
            n_resamples: the most samples. The p-value is at least 1/(`n_resamples` + 1).
            n_jobs: how many are searched at once, as in joblib.
            random_state: seeds the samples.
            progress: whether to show a bar. None shows one in a terminal.
            extras: any other arguments that `fit` was given, such as `exposure`.
        """
        check_is_fitted(self)
        count, rng = checks.as_count("n_resamples", n_resamples), check_random_state(random_state)
        rows, layout, settings, _ = self._task(X, y, sample_weight, **extras)
        self._require_same_columns(rows.x if X is None else X)
        given = dict.fromkeys(self._layout.extras) | dict.fromkeys(layout.extras, True)
        self._layout.require_extras(given, has_y=True)
        self._require_units(extras)
        with limited_threads():
            return bootstrap_test(rows, settings, self._fit, count, n_jobs, rng, progress)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Task:
        """Check the arguments of `fit`."""
        raise NotImplementedError

    def _labels_for(self, X: Any, y: Any, **extras: Any) -> np.ndarray:
        return self.predict_group(X, arguments.as_response(y), **extras)

    def _varying(self, columns: Columns, n: int) -> Any:
        """The columns with a slope for each group."""
        return getattr(self, "varying", None)

    def _read(
        self, X: Any, y: Any, sample_weight: Any, binary: bool = False, **extras: Any
    ) -> tuple[Rows, Layout, bool]:
        """The checked rows, how they were laid out, and whether to select among the columns."""
        columns = Columns.of(reading.table_of(X, y), self.categorical)
        varying = self._varying(columns, len(arguments.as_response(y)))
        rows, layout = reading.laid_out(X, y, sample_weight, columns, varying, extras)
        selects = arguments.as_choice("select_features", self.select_features, "auto", True, False)
        if selects == "auto":
            selects = is_wide(np.count_nonzero(rows.weight) - rows.z.shape[1] + 1, rows.x.shape[1])
        reading.vet(X, rows, layout, binary, selects, getattr(self, "intercept", None) == "fixed")
        return rows, layout, selects

    def _count(self, rows: Rows) -> int | None:
        """`n_groups`, checked."""
        if self.n_groups is None:
            return None
        count = checks.as_count("n_groups", self.n_groups)
        n, d = np.count_nonzero(rows.weight), rows.z.shape[1]
        if count <= n // (d + 1):
            return count
        text = f"<n_groups> must be at most half the {n} rows, got {count}."
        if d > 1:
            text = (
                f"<n_groups> must be at most {n // (d + 1)}, got {count}: each group needs "
                f"{d + 1} of the {n} rows. Lower it, or let fewer columns vary."
            )
        raise ValueError(message("too many groups", text))

    def _keep(self, X: Any, task: Task, fit: Fit, units: Any = None) -> None:
        """Set the fitted attributes."""
        rows, layout, fit = task.rows, task.layout, fit.noting(*task.notes)
        self._warn_unless_converged(fit, "n_groups")
        for note in [
            *(note for note in fit.notes if note.kind in _WARNED),
            *layout.on_undetermined(fit),
        ]:
            warn(note)
        validate_data(self, rows.x if X is None else X, skip_check_array=True)
        self._fit, self._layout, self._index = fit, layout, index_of(X)
        self._known = None if units is None else KnownUnits.of(units, rows, fit)
        self.labels_, self.n_groups_ = fit.labels, len(fit.theta)
        self.probabilities_ = (
            fit.memberships(rows) if self._known is None else self._known.memberships[rows.unit]
        )
        self.limits_ = layout.limits or (None, None)
        theta = np.where(fit.undetermined[:, :, None], np.nan, fit.theta).transpose(0, 2, 1)
        self.coef_ = fit.beta[:, 0] if layout.flat else fit.beta.T
        self.group_coef_ = theta[:, 0] if layout.flat else theta
        self.common_names_, self.varying_names_ = layout.common_names, layout.varying_names
        self.support_, self.covariances_ = layout.support(fit), fit.noise
        self.path_, self.criterion_path_, self.route_ = fit.path, fit.scores, fit.route

    def _new_rows(self, X: Any, y: Any = None, **extras: Any) -> Rows:
        return reading.new_rows(self, X, y, extras)

    def _chances(self, rows: Rows, y: Any, units: Any = None) -> np.ndarray:
        """Of each group. Without y, a known unit has those that the fit gave it."""
        if y is not None:
            return self._fit.memberships(rows)
        shares = self._fit.shares(rows)
        if units is None:
            return shares
        places = self._units.find(units, rows)
        shares = rows.for_rows(rows.unit_means(shares.T)).T
        return np.where(places[:, None] < 0, shares, self._units.memberships[places])

    def _predicted(self, rows: Rows, units: Any = None) -> np.ndarray:
        chances = self._chances(rows, None, units)
        fitted = self._fit.fitted(rows, chances)
        if units is not None:
            places = self._units.find(units, rows)
            own = self._fit.fitted(rows, chances, self._units.changes[places])
            fitted = np.where(places[:, None] < 0, fitted, own)
        return self._layout.like_y(fitted)

    def _require_units(self, extras: dict[str, Any]) -> None:
        if self._known is not None and extras.get("units") is None:
            raise ValueError("The model was fitted with units; pass them here too.")
