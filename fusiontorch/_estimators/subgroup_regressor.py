"""Regression with hidden subgroups, and no tuning."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.utils import check_random_state

from fusiontorch import losses, penalties
from fusiontorch._estimators import arguments
from fusiontorch._estimators.regressor import GroupRegressor
from fusiontorch._estimators.task import Task
from fusiontorch._estimators.units import intercept_settings
from fusiontorch._fitting.regression import find_subgroups
from fusiontorch._proposals.settings import Settings
from fusiontorch._support.messages import message
from fusiontorch._support.operator import POSITIVE
from fusiontorch._support.threads import limited_threads
from fusiontorch._tuning import MANY_ROWS


class SubgroupRegressor(GroupRegressor):
    """y_i = z_iᵀΘ_{group of i} + x_iᵀB + noise, where the groups and their number are unknown.

    z is the intercept and the `varying` columns of X, and x is the other columns. Fusion paths
    from several starts propose partitions. Each is refined as a mixture with heavy-tailed noise,
    and the best is kept whose groups have valleys between them. Results do not depend on the
    units or on the order of the rows.

    Args:
        loss: the paths' loss: "huber", "squared", "l1", "quantile", "tukey", or a `losses.Loss`,
            whose parameters are then in robust standard deviations of the pooled residuals.
            Refinement estimates each group's median or, with ``losses.Quantile(tau)``, that
            quantile.
        penalty: "mcp", "scad", "l1", "l0", or a `penalties.Penalty`, whose λ is not used.
        grouping: "component" lets groups share single entries of Θ, and "group" does not. None
            leaves it to the penalty.
        varying: the columns with a slope for each group: names, positions or "all".
        intercept: "group" gives each group its own. With "common" only the slopes differ, as for
            a treatment that helps some rows more than others. With units, "fixed" leaves each
            unit's own free, and "random" makes it normal around its group's. "auto" is "group";
            with units, it is whichever of that and "random" scores better.
        limits: (floor, ceiling) at which y is cut off, with None for no limit. A y at a limit is
            then only a bound. "auto" recognises a pile of rows at either end, and says so in the
            summary. None takes every y at its face value.
        categorical: columns to treat as categories, besides a data frame's text and categories.
        n_groups: the number of groups, if it is known.
        select_features: whether to select among the common columns. "auto" does if they are too
            many to fit, or at least 20 and more than a twentieth of the rows.
        criterion: "mixture", or "mbic" for the papers' modified BIC.
        refine: False returns a solution on the path as it stands. With ``criterion="mbic"``
            that is the published estimator.
        search: how the published estimator tunes its two penalties when it selects columns:
            "lines", one after the other, or "grid".
        mbic_constant: c in the modified BIC's charge, c·log log n·log(n + p)/n a parameter.
        route: what the paths run on: "all pairs", nearest "neighbours", a "stratified" sample or,
            for the published estimator, rows that are "divided" into blocks and fused there first.
            "auto" picks one that fits in memory, and samples beyond `max_rows`.
        max_rows: the size of that sample, 5,000 by default. Refinement sees all the rows.
            With units, it counts those.
        n_jobs: how many blocks are fitted at once, as in joblib.
        device: where the paths run. None is the device of X, or the CPU.
        random_state: seeds the starts and the averaging of memberships.

    Attributes:
        labels_: each row's group, (n,). Groups are numbered by their first response at average X.
        probabilities_: each row's probability of each group, (n, groups).
        unit_labels_: with units, each one's group, as a series.
        unit_coef_: with units, each one's own intercept and varying slopes, as a data frame.
        n_groups_: the number of groups.
        coef_: B: (p,) if y is a vector, and otherwise (q, p).
        group_coef_: Θ: (groups, d) if y is a vector, and otherwise (groups, q, d). An entry that
            the group's rows cannot determine is NaN, with a warning.
        common_names_: the p terms of `coef_`.
        varying_names_: the d terms of `group_coef_`; the first is the intercept.
        support_: which common terms were selected, (p,).
        limits_: the floor and the ceiling that were used; None where there is none.
        covariances_: the scatter matrix of each group's noise, (groups, q, q).
        path_: the `Path` that led to the answer. Its coefficients and labels are in the user's
            units and row order; its λ and objectives are those of the standardised problem.
        criterion_path_: the criterion at each λ of the path; ∞ where there was no candidate.
        route_: the route that was taken.

    Examples:
        >>> from fusiontorch import datasets
        >>> data = datasets.equal_groups(400, n_groups=3, random_state=0)
        >>> model = SubgroupRegressor().fit(data.X, data.y)
        >>> model.n_groups_, model.group_coef_.ravel().round().astype(int).tolist()
        (3, [-2, 0, 2])
    """

    def __init__(
        self,
        *,
        loss: str | losses.Loss = "huber",
        penalty: str | penalties.Penalty = "mcp",
        grouping: str | None = None,
        varying: Any = None,
        intercept: str = "auto",
        limits: str | tuple[float | None, float | None] | None = "auto",
        categorical: Any = None,
        n_groups: int | None = None,
        select_features: bool | str = "auto",
        criterion: str = "mixture",
        refine: bool = True,
        search: str = "lines",
        mbic_constant: float = 5.0,
        route: str = "auto",
        max_rows: int = MANY_ROWS,
        n_jobs: int | None = None,
        device: str | torch.device | None = None,
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.grouping = grouping
        self.varying = varying
        self.intercept = intercept
        self.limits = limits
        self.categorical = categorical
        self.n_groups = n_groups
        self.select_features = select_features
        self.criterion = criterion
        self.refine = refine
        self.search = search
        self.mbic_constant = mbic_constant
        self.route = route
        self.max_rows = max_rows
        self.n_jobs = n_jobs
        self.device = device
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        censored: Any = None,
        units: Any = None,
    ) -> Self:
        """Find the subgroups.

        Args:
            X: (n, columns), or None.
            y: (n,) or (n, q).
            sample_weight: only their ratios matter. A row of weight 0 gets a label but has no say.
            offset: a known part of y.
            censored: true where y is only a lower bound. With log times for y, this is survival
                regression.
            units: a label for each row, such as a patient's name. A unit's rows share its group.
        """
        task = self._task(X, y, sample_weight, offset=offset, censored=censored, units=units)
        with limited_threads():
            fit = find_subgroups(task.rows, task.settings, check_random_state(self.random_state))
        self._keep(X, task, fit, units)
        return self

    def predict(self, X: Any, *, offset: Any = None, units: Any = None) -> np.ndarray:
        """Predict y: each group's fit, weighted by its share at X.

        A row of one of the fitted `units` gets that unit's group and its own effects.
        """
        return self._predicted(self._new_rows(X, offset=offset, units=units), units)

    def predict_group(
        self, X: Any, y: Any = None, *, offset: Any = None, censored: Any = None, units: Any = None
    ) -> np.ndarray:
        """Each row's likeliest group, given X and, if it is known, y.

        With y, each of the `units` is labelled from its rows here. Without y, a fitted one
        keeps its group.
        """
        return self.predict_group_proba(X, y, offset=offset, censored=censored, units=units).argmax(
            1
        )

    def predict_group_proba(
        self, X: Any, y: Any = None, *, offset: Any = None, censored: Any = None, units: Any = None
    ) -> np.ndarray:
        """Each row's probability of each group, (n, groups), given X and, if it is known, y."""
        rows = self._new_rows(X, y, offset=offset, censored=censored, units=units)
        return self._chances(rows, y, units)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, units: Any = None
    ) -> float:
        """R² of `predict`."""
        return arguments.r_squared(y, self.predict(X, offset=offset, units=units), sample_weight)

    def _task(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        offset: Any = None,
        censored: Any = None,
        units: Any = None,
    ) -> Task:
        given = {"offset": offset, "censored": censored, "units": units}
        rows, layout, selects = self._read(X, y, sample_weight, **given)
        loss = arguments.as_loss(self.loss)
        refine = arguments.as_choice("refine", self.refine, True, False)
        medians = refine and not (isinstance(loss, losses.Quantile) and loss.tau != 0.5)
        count = self._count(rows)
        settings = Settings(
            loss=loss,
            penalty=arguments.as_penalty(self.penalty, self.grouping),
            n_groups=count,
            criterion=arguments.as_choice("criterion", self.criterion, "mixture", "mbic"),
            refine=refine,
            mbic_constant=POSITIVE.check("mbic_constant", self.mbic_constant),
            device=arguments.as_device(self.device, X),
            select_features=selects,
            search=arguments.as_choice("search", self.search, "lines", "grid"),
            **arguments.as_route(self.route, self.max_rows, self.n_jobs),
            **intercept_settings(self.intercept, rows, count, refine, censored is None),
        )
        if settings.common_intercept and not medians:
            text = "A common <intercept> is for the median. Leave out the quantile."
            raise ValueError(message("intercept", text))
        if units is not None and (
            not medians or settings.criterion == "mbic" or settings.route != "auto"
        ):
            text = (
                "<units> needs the default <criterion> and <route>, and no quantile but the median."
            )
            raise ValueError(message("units", text))
        able = medians and self.intercept != "fixed"
        return Task(rows, layout, settings).with_limits(self.limits, able, censored)
