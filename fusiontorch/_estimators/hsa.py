"""Subgroups in generalised linear models."""

from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.utils import check_random_state

from fusiontorch import graphs, penalties, splitting
from fusiontorch._data.rows import Rows
from fusiontorch._estimators import arguments
from fusiontorch._estimators.columns import COLUMNS, Columns
from fusiontorch._estimators.glm_regressor import PATH_ROWS, GLMRegressor, as_table, encode
from fusiontorch._estimators.task import Task
from fusiontorch._estimators.units import intercept_settings
from fusiontorch._fitting.regression import find_subgroups
from fusiontorch._support import checks
from fusiontorch._support.messages import message
from fusiontorch._support.threads import limited_threads


class HSA(GLMRegressor):
    """Each group has its own GLM, g(E y_i) = z_iᵀΘ_{group of i} + x_iᵀB (Liu, 2021, chapter 2).

    Weights say which rows are likely to share a group. They come from a structural variable, or
    from a pilot estimate of each row's coefficients. The weighted path proposes partitions, which
    are refined as a mixture, so poor weights do not fix the answer. The estimates and their errors
    allow for not knowing each row's group. ``penalty="l1", refine=False`` is the published
    estimator.

    Args:
        family: "gaussian"; "logistic", which is also called "binomial"; or, with the log link,
            "poisson", "negative_binomial" or "gamma".
        n_groups: the number of groups, if it is known.
        weights: how far apart two rows are. By the rank of the "structure"; or, from the pilot,
            by "relative" rank, the rank of its "principal" component, or "nearest" neighbours.
            "auto" is "structure" if there is one and otherwise "principal". Or a `graphs.Graph`.
        pilot: "bayes", each row's posterior mean; or "fusion", a fit with a small λ.
        power: rank weights fall as rank^(−power).
        penalty: as in `SubgroupRegressor`. A concave one takes over from the convex path.
        scheme: the inner scheme of Liu's IOSA: "admm", "ama", "dykstra" or a `splitting.Scheme`.
            None runs the fastest solver for the device instead.
        varying: the columns with a slope for each group; None is only the intercept.
        intercept: as in `SubgroupRegressor`.
        select_features: likewise. If it is True, or X has too many columns to fit, then
            ``varying="all"`` gives way, and only the intercept varies.
        categorical: as in `SubgroupRegressor`.
        refine: False keeps the path's partition as it stands.
        max_rows: the most rows on one path. More are reduced by stratified sampling. At the
            default, a GPU takes as many more as its memory allows.
        n_jobs: how many blocks of that sampling are fitted at once, as in joblib.
        device: where the paths run. None is the device of X, or the CPU.
        random_state: seeds the search and the sampling.

    Attributes:
        route_: "all pairs", or "stratified" if the path ran on a sample.

    It also has the attributes of `SubgroupRegressor`; `covariances_` holds the dispersions.

    Examples:
        >>> from fusiontorch import datasets
        >>> X, y, *_ = datasets.two_planes(family="poisson", random_state=0)
        >>> model = HSA(family="poisson").fit(X, y)
        >>> model.group_coef_.round(1).tolist()
        [[1.5, -0.1, 0.4], [2.2, 0.5, -0.1]]
    """

    _title = "Subgroups in a generalised linear model"
    _parts: ClassVar = GLMRegressor._parts | {"_structure": COLUMNS}

    def __init__(
        self,
        family: str = "gaussian",
        *,
        n_groups: int | None = None,
        weights: str | graphs.Graph = "auto",
        pilot: str = "bayes",
        power: float = 3.0,
        penalty: str | penalties.Penalty = "mcp",
        scheme: str | splitting.Scheme | None = None,
        varying: Any = "all",
        intercept: str = "auto",
        select_features: bool | str = "auto",
        categorical: Any = None,
        refine: bool = True,
        max_rows: int = PATH_ROWS,
        n_jobs: int | None = None,
        device: str | torch.device | None = None,
        random_state: Any = 0,
    ) -> None:
        self.family = family
        self.n_groups = n_groups
        self.weights = weights
        self.pilot = pilot
        self.power = power
        self.penalty = penalty
        self.scheme = scheme
        self.varying = varying
        self.intercept = intercept
        self.select_features = select_features
        self.categorical = categorical
        self.refine = refine
        self.max_rows = max_rows
        self.n_jobs = n_jobs
        self.device = device
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        structure: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        units: Any = None,
    ) -> Self:
        """Find the groups.

        Args:
            X: (n, columns), or None.
            y: (n,).
            structure: (n,) or (n, m); variables that are close for rows of the same group.
            sample_weight: only their ratios matter.
            offset: a known part of each row's linear predictor.
            exposure: y counts the events over this time or size, so the coefficients are of rates.
            trials: y counts the successes among these.
            units: a label for each row, such as a patient's name. A unit's rows share its group,
                and its structure is their mean.
        """
        given = {"offset": offset, "exposure": exposure, "trials": trials, "units": units}
        task = self._task(X, y, sample_weight, structure, **given)
        with limited_threads():
            fit = find_subgroups(task.rows, task.settings, check_random_state(self.random_state))
        self._keep(X, task, fit, units)
        self._structure = None if structure is None else _columns_of(structure)
        return self

    def predict(
        self,
        X: Any,
        structure: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        units: Any = None,
    ) -> np.ndarray:
        """The mean of y: each group's, weighted by its share at X and the structure.

        Without `exposure` it is the rate, and without `trials` the chance of a success. A row of
        one of the fitted `units` gets that unit's group and its own effects.
        """
        given = {"offset": offset, "exposure": exposure, "trials": trials, "units": units}
        return self._predicted(self._structured(X, None, structure, **given), units)

    def predict_group(
        self,
        X: Any,
        y: Any = None,
        structure: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        units: Any = None,
    ) -> np.ndarray:
        """Each row's likeliest group, given X, any structure and, if it is known, y."""
        given = {"offset": offset, "exposure": exposure, "trials": trials, "units": units}
        return self.predict_group_proba(X, y, structure, **given).argmax(1)

    def predict_group_proba(
        self,
        X: Any,
        y: Any = None,
        structure: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        units: Any = None,
    ) -> np.ndarray:
        """Each row's probability of each group, (n, groups)."""
        given = {"offset": offset, "exposure": exposure, "trials": trials, "units": units}
        rows = self._structured(X, y, structure, **given)
        return self._chances(rows, y, units)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        structure: Any = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        units: Any = None,
    ) -> float:
        """R² of `predict`."""
        given = {"offset": offset, "exposure": exposure, "trials": trials, "units": units}
        rows = self._structured(X, y, structure, **given)
        return arguments.r_squared(rows.y, self._predicted(rows, units), sample_weight)

    def _task(
        self, X: Any, y: Any, sample_weight: Any, structure: Any = None, **given: Any
    ) -> Task:
        rows, layout, selects = self._read_glm(X, y, sample_weight, **given)
        if structure is not None:
            checks.require_same_index({"X": X, "y": y, "structure": structure})
            rows = rows.but(structure=encode(_columns_of(structure), structure, rows.n))
            if not np.ptp(rows.structure, axis=0).any():
                raise ValueError(
                    message("structure", "<structure> is the same for every row. Leave it out.")
                )
        count, measured = self._count(rows), self._family.linear
        others = intercept_settings(self.intercept, rows, count, self.refine, measured)
        others |= {"select_features": selects, "n_jobs": self.n_jobs}
        text = "Note: selected columns have common slopes. List any that vary in <varying>."
        gave_way = self._varies_all and rows.x.shape[1] > 0
        settings = self._settings(X, rows, self._weights(rows), **others)
        return Task(rows, layout, settings, (message("selected", text),) * gave_way)

    @property
    def _varies_all(self) -> bool:
        return (
            isinstance(self.varying, str)
            and self.varying == "all"
            and self.select_features is not False
        )

    def _varying(self, columns: Columns, n: int) -> Any:
        must_select = self.select_features is True or len(columns.terms) > n - 2
        return None if self._varies_all and must_select else self.varying

    def _structured(self, X: Any, y: Any, structure: Any, **given: Any) -> Rows:
        rows = self._new_rows(X, y, **given)
        if (structure is None) != (self._structure is None):
            had = (
                "without a structure; leave it out"
                if structure is not None
                else "with a structure; pass it"
            )
            raise ValueError(f"The model was fitted {had} here too.")
        if self._structure is None:
            return rows
        checks.require_same_index({"X": X, "structure": structure})
        return rows.but(structure=encode(self._structure, structure, rows.n))

    def _weights(self, rows: Rows) -> str | graphs.Graph:
        if isinstance(self.weights, graphs.Graph):
            if rows.unit is not None:
                raise ValueError("weights joins rows, so it cannot go with units. Use a structure.")
            if self.weights.n != len(rows.y):
                raise ValueError(f"weights has {self.weights.n} rows but y has {len(rows.y)}.")
            return self.weights
        names = ("auto", "structure", "relative", "principal", "nearest")
        name, structured = arguments.as_choice("weights", self.weights, *names), rows.structure.size
        if name == "structure" and not structured:
            raise ValueError('weights="structure" needs one: call fit(X, y, structure=...).')
        return name if name != "auto" else "structure" if structured else "principal"


def _columns_of(structure: Any) -> Columns:
    return Columns.of(as_table(structure), argument="structure")
