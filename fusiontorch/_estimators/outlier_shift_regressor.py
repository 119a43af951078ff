"""Subgroup regression that names its outliers."""

from typing import Any, Self

import torch
from sklearn.utils import check_random_state

from fusiontorch import losses, penalties
from fusiontorch._estimators import arguments
from fusiontorch._estimators.regressor import GroupRegressor
from fusiontorch._estimators.task import Task
from fusiontorch._fitting.shifts import find_shifts
from fusiontorch._proposals.settings import Settings
from fusiontorch._support.threads import limited_threads
from fusiontorch._tuning import MANY_ROWS


class OutlierShiftRegressor(GroupRegressor):
    """y_i = α_{group of i} + x_iᵀB + e_i + noise, where the shift e_i is zero but for outliers.

    A lasso penalty on the shifts turns the squared loss into Huber's, so the groups come from
    the same paths as in `SubgroupRegressor`. A group with under a quarter of the larger groups'
    mean size counts as outliers. The penalty's λ is the largest at which no unshifted residual
    is over three standard deviations above their mean size (Witten, 2013).

    Args:
        n_groups: the number of groups, if it is known.
        refine: False is the published estimator, k-means with shifts (Chen, 2022, chapter 6).
            Without `n_groups`, it takes the number that the default finds.
        limits: as in `SubgroupRegressor`. A row at a limit is no outlier if its fit lies beyond.
        categorical: as in `SubgroupRegressor`.
        select_features: likewise.
        route: likewise, but for "divided".
        max_rows: likewise.
        device: likewise.
        random_state: likewise.

    Attributes:
        outliers_: which rows have a shift, (n,). They too have labels.
        shifts_: e, shaped like y.
        shift_lam_: the λ of the shifts: in noise scales or, if not refined, in robust standard
            deviations of the pooled residuals.

    It also has the attributes of `SubgroupRegressor`.

    Examples:
        >>> from fusiontorch import datasets
        >>> X, y, *_ = datasets.equal_groups(200, noise="normal", random_state=0)
        >>> y[:4] += 20
        >>> model = OutlierShiftRegressor().fit(X, y)
        >>> model.n_groups_, model.outliers_[:6].tolist()
        (2, [True, True, True, True, False, False])
    """

    _title = "Subgroup regression with outlier shifts"

    def __init__(
        self,
        *,
        n_groups: int | None = None,
        refine: bool = True,
        limits: str | tuple[float | None, float | None] | None = "auto",
        categorical: Any = None,
        select_features: bool | str = "auto",
        route: str = "auto",
        max_rows: int = MANY_ROWS,
        device: str | torch.device | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_groups = n_groups
        self.refine = refine
        self.limits = limits
        self.categorical = categorical
        self.select_features = select_features
        self.route = route
        self.max_rows = max_rows
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the subgroups and the outliers. The arguments are those of `SubgroupRegressor`."""
        task, rng = self._task(X, y, sample_weight), check_random_state(self.random_state)
        with limited_threads():
            fit, shifts, self.shift_lam_ = find_shifts(task.rows, task.settings, rng)
        self._keep(X, task, fit)
        self.outliers_, self.shifts_ = shifts.any(1), task.layout.like_y(shifts)
        return self

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Task:
        rows, layout, selects = self._read(X, y, sample_weight)
        settings = Settings(
            loss=losses.Huber(),
            penalty=penalties.MCP(1.0),
            n_groups=self._count(rows),
            refine=arguments.as_choice("refine", self.refine, True, False),
            device=arguments.as_device(self.device, X),
            select_features=selects,
            **arguments.as_route(self.route, self.max_rows, None),
        )
        return Task(rows, layout, settings).with_limits(self.limits, settings.refine)
