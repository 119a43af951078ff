"""What every estimator of groups offers."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from fusiontorch._estimators.columns import width_of
from fusiontorch._fitting.fit import Fit
from fusiontorch._state.fits import FIT
from fusiontorch._state.stored import Part, Stored
from fusiontorch._support.callers import warn
from fusiontorch._support.checks import require_same_index
from fusiontorch._support.frames import has_index
from fusiontorch._support.messages import message
from fusiontorch._support.warnings import ConvergenceWarning

if TYPE_CHECKING:
    import pandas as pd

    from fusiontorch._estimators.stability import Stability


class GroupEstimator(Stored):
    """An estimator that labels its rows."""

    _parts: ClassVar[dict[str, Part]] = {"_fit": FIT}

    labels_: np.ndarray
    _index: Any  # of X, if it was a data frame

    def stability(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        n_resamples: int = 50,
        n_jobs: int | None = None,
        random_state: Any = 0,
        **extras: Any,
    ) -> "Stability":
        """How well the groups recur when the model is refitted to bootstrap samples.

        Args:
            X: the data that the model was fitted to.
            y: likewise.
            sample_weight: likewise.
            n_resamples: the number of refits.
            n_jobs: how many run at once, as in joblib.
            random_state: seeds the resampling.
            extras: any other tables that `fit` was given, such as `structure`. With `units`, the
                samples draw whole units.
        """
        from fusiontorch._estimators.stability import bootstrap

        check_is_fitted(self)
        self._require_units(extras)
        return bootstrap(self, X, y, sample_weight, n_resamples, n_jobs, random_state, extras)

    def describe_groups(self, variables: Any) -> "pd.DataFrame":
        """Which variables tell the groups apart, the most telling first.

        `variables` has a row for each fitted row, and need not be X. The table gives each one's
        mean in each group and the share of its variance that lies between the groups. The
        `selected` ones make up a logistic model of the groups chosen by BIC, whose log-odds
        against group 0 follow, for one unit of the variable.
        """
        from fusiontorch._estimators.description import describe

        check_is_fitted(self)
        if self._index is not None:
            fitted = self._index.to_series()
            require_same_index({"X": fitted, "variables": variables})
        table = variables.to_frame() if hasattr(variables, "to_frame") else variables
        return describe(self.labels_, table)

    def _labels_for(self, X: Any, y: Any, **extras: Any) -> np.ndarray:
        """The groups of rows that the model may not have seen."""
        raise NotImplementedError

    def _require_units(self, extras: dict[str, Any]) -> None:
        """Resampling needs any units that the fit had."""

    def _require_same_columns(self, X: Any) -> None:
        width_of(X)
        validate_data(self, X, reset=False, skip_check_array=True)

    def _warn_unless_converged(self, fit: Fit, argument: str) -> None:
        if not fit.converged:
            groups, terms = fit.theta.shape[:2]
            cures = f", or lower <{argument}>" * (groups > 1)
            cures += ", or list fewer terms in <varying>" * (terms > 1)
            text = (
                "The refinement did not converge, so its estimates are approximate. Look for "
                f"extreme values{cures}."
            )
            warn(message("unconverged", text), ConvergenceWarning)


def index_of(table: Any) -> Any:
    """The row labels of a data frame, or None."""
    return table.index if has_index(table) else None
