"""Subgroups in generalised linear models."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils import check_random_state

from fusiontorch import _checks, graphs, penalties, splitting
from fusiontorch._estimators import arguments
from fusiontorch._estimators.columns import Columns
from fusiontorch._estimators.glm_regressor import GLMRegressor, as_table, encode
from fusiontorch._selection.hsa.route import find_groups
from fusiontorch._selection.table import Rows
from fusiontorch._threads import limited_threads


class HSA(GLMRegressor):
    """Each group has its own GLM, g(E y_i) = z_iᵀΘ_{group of i} + x_iᵀB (Liu, 2021, chapter 2).

    Weights say which rows are likely to share a group. They come from a structural variable, or
    from a pilot estimate of each row's coefficients. The weighted path proposes partitions, which
    are refined as a mixture, so poor weights do not fix the answer. Each group then gets a GLM by
    maximum likelihood. ``penalty="l1", refine=False`` is the published estimator.

    Args:
        family: "gaussian", "logistic", "poisson" or "gamma", the last two with the log link.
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
        categorical: as in `SubgroupRegressor`.
        refine: False keeps the path's partition as it stands.
        max_rows: the most rows on one path. More are reduced by stratified sampling.
        n_jobs: how many blocks of that sampling are fitted at once, as in joblib.
        device: where the paths run. None is the device of X, or the CPU.
        random_state: seeds the search and the sampling.

    Attributes:
        route_: "all pairs", or "stratified" if the path ran on a sample.

    It also has the attributes of `SubgroupRegressor`; `covariances_` holds the dispersions.

    Example:
        >>> from fusiontorch import datasets
        >>> X, y, *_ = datasets.two_planes(family="poisson", random_state=0)
        >>> model = HSA(family="poisson").fit(X, y)
        >>> model.group_coef_.round(1).tolist()
        [[1.5, -0.1, 0.4], [2.2, 0.5, -0.1]]
    """

    _title = "Subgroups in a generalised linear model"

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
        categorical: Any = None,
        refine: bool = True,
        max_rows: int = 400,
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
        self.categorical = categorical
        self.refine = refine
        self.max_rows = max_rows
        self.n_jobs = n_jobs
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any, structure: Any = None, sample_weight: Any = None) -> Self:
        """Find the groups. `structure`, (n,) or (n, m), is close for rows of the same group."""
        (rows, layout), columns = self._read_glm(X, y, sample_weight), None
        if structure is not None:
            _checks.require_same_index({"X": X, "y": y, "structure": structure})
            columns = Columns.of(as_table(structure), argument="structure")
            rows = rows._replace(structure=encode(columns, structure, len(rows.y)))
            if not np.ptp(rows.structure, axis=0).any():
                raise ValueError("structure is the same for every row. Leave it out.")
        options = replace(self._options(X, rows, self._weights(rows)), n_jobs=self.n_jobs)
        with limited_threads():
            fit, problems = find_groups(rows, options, check_random_state(self.random_state))
        self._keep_glm(X, rows, layout, fit, problems)
        self._structure = columns
        return self

    def predict(self, X: Any, structure: Any = None) -> np.ndarray:
        """The mean of y: each group's, weighted by its share at X and the structure."""
        rows = self._structured(X, None, structure)
        return self._layout.like_y(self._fit.fitted(rows, self._fit.shares(rows)))

    def predict_group(self, X: Any, y: Any = None, structure: Any = None) -> np.ndarray:
        """Each row's likeliest group, given X, any structure and, if it is known, y."""
        return self.predict_group_proba(X, y, structure).argmax(1)

    def predict_group_proba(self, X: Any, y: Any = None, structure: Any = None) -> np.ndarray:
        """Each row's probability of each group, (n, groups)."""
        rows = self._structured(X, y, structure)
        return self._fit.shares(rows) if y is None else self._fit.memberships(rows)

    def _structured(self, X: Any, y: Any, structure: Any) -> Rows:
        rows = self._new_rows(X, y)
        if (structure is None) != (self._structure is None):
            had = (
                "without a structure; leave it out"
                if structure is not None
                else "with a structure; pass it"
            )
            raise ValueError(f"The model was fitted {had} here too.")
        if self._structure is None:
            return rows
        _checks.require_same_index({"X": X, "structure": structure})
        return rows._replace(structure=encode(self._structure, structure, len(rows.y)))

    def _weights(self, rows: Rows) -> str | graphs.Graph:
        if isinstance(self.weights, graphs.Graph):
            if self.weights.n != len(rows.y):
                raise ValueError(f"weights has {self.weights.n} rows but y has {len(rows.y)}.")
            return self.weights
        names = ("auto", "structure", "relative", "principal", "nearest")
        name, structured = arguments.as_choice("weights", self.weights, *names), rows.structure.size
        if name == "structure" and not structured:
            raise ValueError('weights="structure" needs one: call fit(X, y, structure=...).')
        return name if name != "auto" else "structure" if structured else "principal"
