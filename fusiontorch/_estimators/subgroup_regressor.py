"""Regression with hidden subgroups, and no tuning."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from threadpoolctl import threadpool_limits

from fusiontorch import _checks, losses, penalties
from fusiontorch._estimators import arguments
from fusiontorch._operator import POSITIVE, Interval
from fusiontorch._path import Path
from fusiontorch._selection import inference
from fusiontorch._selection.sample import Sample
from fusiontorch._selection.selection import Settings, select
from fusiontorch._solution import Solution
from fusiontorch._warnings import ConvergenceWarning

if TYPE_CHECKING:
    from fusiontorch._estimators.summary import Summary


class SubgroupRegressor(RegressorMixin, BaseEstimator):
    """y_i = α_{group of i} + x_iᵀβ + noise, where the groups and their number are unknown.

    Fusion paths from several starts propose partitions. Each is refined as a mixture with
    heavy-tailed noise, and the best is kept whose groups have valleys between them. Results do not
    depend on the units or on the order of the rows.

    Args:
        loss: the paths' loss: "huber", "squared", "l1", "quantile", "tukey", or a `losses.Loss`,
            whose parameters are then in robust standard deviations of the pooled residuals.
            Refinement estimates each group's median, whatever the loss.
        penalty: "mcp", "scad", "l1", "l0", or a `penalties.Penalty`, whose λ is not used.
        n_groups: the number of groups, if it is known.
        criterion: "mixture", or "mbic" for the papers' modified BIC.
        refine: False returns a solution on the path as it stands. With ``criterion="mbic"``
            that is the published estimator.
        mbic_constant: c in the modified BIC's charge, c·log log n·log(n + p)/n a parameter.
        device: where the paths run. None is the device of X, or the CPU.
        random_state: seeds the starts and the averaging of memberships.

    Attributes:
        labels_: each row's group, (n,). Groups are numbered by increasing intercept.
        n_groups_: the number of groups.
        coef_: β, (p,); or (1, p) if y is a column.
        group_coef_: the intercepts α, (groups, 1); or (groups, 1, 1) if y is a column.
        path_: the `Path` that led to the answer. Its coefficients and labels are in the user's
            units and row order; its λ and objectives are those of the standardised problem.

    Example:
        >>> from fusiontorch import datasets
        >>> data = datasets.equal_groups(400, n_groups=3, random_state=0)
        >>> model = SubgroupRegressor().fit(data.X, data.y)
        >>> model.n_groups_, np.diff(model.group_coef_.ravel()).round().tolist()
        (3, [2.0, 2.0])
    """

    def __init__(
        self,
        *,
        loss: str | losses.Loss = "huber",
        penalty: str | penalties.Penalty = "mcp",
        n_groups: int | None = None,
        criterion: str = "mixture",
        refine: bool = True,
        mbic_constant: float = 5.0,
        device: str | torch.device | None = None,
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.n_groups = n_groups
        self.criterion = criterion
        self.refine = refine
        self.mbic_constant = mbic_constant
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Find the subgroups in X (n, p), which may be None, and y (n,)."""
        response = arguments.as_response(y)
        x = arguments.as_covariates(X, len(response))
        _checks.require_same_index({"X": X, "y": y})
        arguments.require_estimable(X, x)
        settings, rng = self._settings(X, len(x)), check_random_state(self.random_state)
        if len(np.unique(response)) == 2:
            warnings.warn(
                "y takes only two values, so any subgroups will just sort the rows by outcome.",
                stacklevel=2,
            )
        # The matrices are small, and BLAS threads would only compete with the kernels'.
        with threadpool_limits(1, user_api="blas"):
            sample = Sample.of(x, response.ravel())
            chosen = select(sample, settings, rng)
        if not chosen.converged:
            message = "The refinement did not converge, so its estimates are approximate."
            warnings.warn(f"{message} Try a smaller n_groups.", ConvergenceWarning, stacklevel=2)

        validate_data(self, x if X is None else X, skip_check_array=True)
        count, column = chosen.mixture.n_groups, response.shape[1:]
        estimates = inference.coefficients(sample, chosen.mixture)
        self.labels_, self.n_groups_ = chosen.labels[sample.position], count
        self.coef_ = estimates[count:].reshape(*column, x.shape[1])
        self.group_coef_ = estimates[:count].reshape(count, *column, 1)
        self.path_ = Path(_in_user_units(sample, solution) for solution in chosen.path)
        self._chosen = replace(chosen, path=self.path_)
        self._units = sample.units
        self._column_names = _checks.column_names(X) or [f"x{c}" for c in range(x.shape[1])]
        name = getattr(y, "name", None)
        self._response_name = (_checks.column_names(y) or ["y" if name is None else str(name)])[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict y for rows of unknown group: each group's line, weighted by its share at X."""
        x = self._covariates(X)
        shares = self._chosen.mixture.shares(self._units.x(x))
        return shares @ self.group_coef_[..., 0] + x @ self.coef_.T

    def predict_group(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's likeliest group, given X and, if it is known, y."""
        return self.predict_group_proba(X, y).argmax(1)

    def predict_group_proba(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's probability of each group, (n, groups), given X and, if it is known, y."""
        response = None if y is None else arguments.as_response(y).ravel()
        x = self._covariates(X, None if response is None else len(response))
        chosen, standard = self._chosen, self._units.x(x)
        if response is None:
            return chosen.mixture.shares(standard)
        _checks.require_same_index({"X": X, "y": y})
        residual = self._units.y(x, response)
        return inference.memberships(chosen.mixture, chosen.draws, standard, residual)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The estimates with their standard errors, tests and 1 − `alpha` intervals.

        Print it, or take the data frames in its `coefficients` and `groups`.
        """
        import pandas as pd

        from fusiontorch._estimators.summary import Summary, coefficient_table, describe

        check_is_fitted(self)
        chosen, n, names = self._chosen, len(self.labels_), self._column_names
        groups = [f"group {k}" for k in range(self.n_groups_)]
        estimates = np.concatenate([self.group_coef_.ravel(), self.coef_.ravel()])
        coefficients = coefficient_table(
            [*(f"intercept, {group}" for group in groups), *names],
            estimates,
            chosen.covariance,
            df=max(1, n - len(estimates)),
            alpha=Interval(0.0, 1.0).check("alpha", alpha),
        )
        sizes = np.bincount(self.labels_, minlength=self.n_groups_)
        scales = chosen.mixture.scales * self._units.y_scale
        table = pd.DataFrame({"rows": sizes, "share": sizes / n, "noise scale": scales}, groups)
        facts = {"Response": self._response_name, "Rows": str(n), "Groups": str(self.n_groups_)}
        if chosen.covariance is None:
            notes = ["Standard errors need a refined mixture."]
        else:
            facts |= describe(chosen.mixture, names)
            notes = ["Standard errors allow for unknown memberships, given the number of groups."]
        if chosen.strays:
            notes.append(f"{chosen.strays} far outlier(s) have labels but no say in the estimates.")
        if chosen.remark:
            notes.append(f"Note: {chosen.remark}.")
        return Summary("Subgroup regression", facts, coefficients, table, tuple(notes))

    def _settings(self, X: Any, n: int) -> Settings:
        n_groups = None if self.n_groups is None else _checks.as_count("n_groups", self.n_groups)
        if n_groups is not None and n_groups > n // 2:
            raise ValueError(f"n_groups must be at most half the {n} rows, got {n_groups}.")
        if self.criterion not in ("mixture", "mbic"):
            raise ValueError(f'criterion must be "mixture" or "mbic", got {self.criterion!r}.')
        if not isinstance(self.refine, bool | np.bool_):
            raise ValueError(f"refine must be True or False, got {self.refine!r}.")
        home = X.device if isinstance(X, torch.Tensor) else "cpu"
        return Settings(
            loss=arguments.as_loss(self.loss),
            penalty=arguments.as_penalty(self.penalty),
            n_groups=n_groups,
            criterion=self.criterion,
            refine=bool(self.refine),
            mbic_constant=POSITIVE.check("mbic_constant", self.mbic_constant),
            device=_checks.as_device(home if self.device is None else self.device),
        )

    def _covariates(self, X: Any, rows: int | None = None) -> np.ndarray:
        check_is_fitted(self)
        x = arguments.as_covariates(X, rows)
        validate_data(self, x if X is None else X, reset=False, skip_check_array=True)
        return x


def _in_user_units(sample: Sample, solution: Solution) -> Solution:
    theta, beta = (t.numpy(force=True).ravel() for t in (solution.theta, solution.beta))
    theta, beta = sample.units.coefficients(theta[sample.position], beta)
    return replace(
        solution,
        theta=torch.from_numpy(theta)[:, None, None],
        beta=torch.from_numpy(beta)[:, None],
        labels=solution.labels.cpu()[sample.position],
    )
