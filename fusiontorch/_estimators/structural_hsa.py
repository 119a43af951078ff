"""Regimes of a GLM that some observed variables decide."""

import itertools
import math
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import torch
from joblib import Parallel, delayed
from sklearn.base import clone, is_classifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.utils import check_random_state

from fusiontorch import penalties, splitting
from fusiontorch._data.rows import Rows
from fusiontorch._estimators import arguments
from fusiontorch._estimators.columns import COLUMNS, Columns
from fusiontorch._estimators.glm_regressor import PATH_ROWS, GLMRegressor, as_table, encode
from fusiontorch._estimators.task import Task
from fusiontorch._fitting import narrowing
from fusiontorch._fitting.fit import Fit
from fusiontorch._fitting.regimes import information_criterion, pooled_criterion
from fusiontorch._fitting.regression import find_subgroups
from fusiontorch._fitting.searching import table_for
from fusiontorch._mixture.notes import on_evidence
from fusiontorch._proposals.settings import Settings
from fusiontorch._support import checks
from fusiontorch._support.messages import message
from fusiontorch._support.threads import limited_threads

_MAX_SUBSETS = 20_000


class StructuralHSA(GLMRegressor):
    """Finds which candidates decide the groups of a GLM, and where (Liu, 2021, chapter 3).

    Every small set of the candidates is ranked cheaply. `HSA` runs with each survivor as its
    structure, refined until the structure alone decides the group. The criterion picks one,
    and a classifier draws the boundary between the groups.

    Args:
        family: as in `HSA`.
        n_groups: the number of groups.
        max_size: the most candidates in a set. None allows all.
        narrowing: how the sets are ranked. "mixture" scores a logistic model of the groups on
            each. Liu's "clustering" classifies k-means clusters of the pilot estimates, and
            "regression" regresses their first principal component.
        n_survivors: how many sets go on to `HSA`.
        criterion: "bic" or "aic".
        classifier: any scikit-learn classifier, for the boundary. None is a linear SVM.
        n_jobs: how many survivors are fitted at once, as in joblib.

    The other arguments are those of `HSA`.

    Attributes:
        selected_: the chosen columns of the candidates, as positions.
        selected_names_: their names.
        ranking_: every set as a tuple of positions, best first: the survivors by the criterion,
            and then the rest as they were narrowed.
        criteria_: the criterion of each survivor, in that order.
        boundary_: the classifier, fitted to the selected columns and `labels_`.

    It also has the attributes of `SubgroupRegressor`.

    Examples:
        >>> from fusiontorch import candidate_pool, datasets
        >>> X, y, z, _ = datasets.two_regimes(boundary="circle", random_state=0)
        >>> StructuralHSA().fit(X, y, candidate_pool(z)).selected_names_
        ['x0^2', 'x1^2']
    """

    _title = "Regimes of a generalised linear model"
    _parts: ClassVar = GLMRegressor._parts | {"_candidates": COLUMNS}
    select_features = False

    def __init__(
        self,
        family: str = "gaussian",
        *,
        n_groups: int = 2,
        max_size: int | None = 3,
        narrowing: str = "mixture",
        n_survivors: int = 3,
        criterion: str = "bic",
        classifier: Any = None,
        pilot: str = "bayes",
        power: float = 3.0,
        penalty: str | penalties.Penalty = "mcp",
        scheme: str | splitting.Scheme | None = None,
        varying: Any = "all",
        categorical: Any = None,
        refine: bool = True,
        max_rows: int = PATH_ROWS,
        n_jobs: int | None = None,
        device: str | torch.device | None = None,
        random_state: Any = 0,
    ) -> None:
        self.family = family
        self.n_groups = n_groups
        self.max_size = max_size
        self.narrowing = narrowing
        self.n_survivors = n_survivors
        self.criterion = criterion
        self.classifier = classifier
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

    def narrow(self, X: Any, y: Any, candidates: Any = None) -> list[tuple[int, ...]]:
        """The first stage alone: every set of the candidates' columns, most promising first."""
        return self._narrowed(self._task(X, y, None, candidates), self._columns_of(X, candidates))

    def fit(self, X: Any, y: Any, candidates: Any = None) -> Self:
        """Find the groups, and the `candidates` (n, m) that decide them. The default is X."""
        task = self._task(X, y, None, candidates)
        rows, columns = task.rows, self._columns_of(X, candidates)
        count = checks.as_count("n_survivors", self.n_survivors)
        aic = arguments.as_choice("criterion", self.criterion, "bic", "aic") == "aic"
        subsets = self._narrowed(task, columns)
        seed = check_random_state(self.random_state).randint(2**31)
        views = [_view(rows, columns, subset) for subset in subsets[:count]]
        fits = Parallel(self.n_jobs)(delayed(_fit_one)(view, task.settings, seed) for view in views)
        charge = 2.0 if aic else math.log(len(rows.y))
        scores = np.array(
            [
                information_criterion(fit, view, charge)
                for fit, view in zip(fits, views, strict=True)
            ]
        )
        order = scores.argsort(kind="stable")
        fit, view = fits[order[0]], views[order[0]]
        weak = on_evidence(scores.min(), pooled_criterion(rows, self._family, charge))
        boundary = self._boundary(view.structure, fit.labels, seed)
        self._keep(X, task._replace(rows=view), fit.noting(*weak))
        self._candidates, self._from_x, self.boundary_ = columns, candidates is None, boundary
        self._points = view.structure  # from which a loaded model draws its boundary again
        self.ranking_, self.criteria_ = [subsets[i] for i in order] + subsets[count:], scores[order]
        self.selected_ = np.array(self.ranking_[0])
        self.selected_names_ = [columns.names[c] for c in self.selected_]
        return self

    def predict(self, X: Any, candidates: Any = None) -> np.ndarray:
        """The mean of y in the group on whose side of the boundary each row falls."""
        rows = self._structured(X, None, candidates)
        sides = np.eye(self.n_groups_)[self.boundary_.predict(rows.structure)]
        return self._layout.like_y(self._fit.fitted(rows, sides))

    def predict_group(self, X: Any, y: Any = None, candidates: Any = None) -> np.ndarray:
        """Each row's side of the boundary or, if y is known, its likeliest group."""
        rows = self._structured(X, y, candidates)
        if y is None:
            return self.boundary_.predict(rows.structure)
        return self._fit.memberships(rows).argmax(1)

    def predict_group_proba(self, X: Any, y: Any = None, candidates: Any = None) -> np.ndarray:
        """Each row's probability of each group (n, groups), from a logistic model of the shares."""
        rows = self._structured(X, y, candidates)
        return self._fit.shares(rows) if y is None else self._fit.memberships(rows)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, candidates: Any = None) -> float:
        """R² of `predict`."""
        return arguments.r_squared(y, self.predict(X, candidates), sample_weight)

    def _structured(self, X: Any, y: Any, candidates: Any) -> Rows:
        rows = self._new_rows(X, y)
        if candidates is None and not self._from_x:
            raise ValueError("The model was fitted with candidates; pass candidates=... here too.")
        checks.require_same_index({"X": X, "candidates": candidates})
        terms = encode(self._candidates, X if candidates is None else candidates, len(rows.y))
        return _view(rows.but(structure=terms), self._candidates, self.selected_)

    def _columns_of(self, X: Any, candidates: Any) -> Columns:
        if candidates is None:
            return Columns.of(X, self.categorical, "candidates")
        return Columns.of(as_table(candidates), None, "candidates")

    def _task(self, X: Any, y: Any, sample_weight: Any, candidates: Any = None) -> Task:
        rows, layout, _ = self._read_glm(X, y, sample_weight)
        if candidates is None and X is None:
            raise ValueError("candidates is None, and so is X. Pass a table of candidates.")
        checks.require_same_index({"X": X, "y": y, "candidates": candidates})
        columns, y_alone = self._columns_of(X, candidates), rows.y[:, 0] - rows.y.mean()
        terms = encode(columns, X if candidates is None else candidates, rows.n)
        if not y_alone.any():
            raise ValueError(message("constant", "<y> is constant, so it has no regimes."))
        for name, term in zip(columns.terms, (terms - terms.mean(0)).T, strict=True):
            lengths = (term @ term) * (y_alone @ y_alone)
            if candidates is not None and (term @ y_alone) ** 2 > (1 - 1e-10) * lengths:
                text = "Column {name!r}< of candidates> is <y> itself. Drop it, or lag it."
                raise ValueError(message("candidate is y", text, name=name))
        checks.as_count("n_groups", self.n_groups, minimum=2)
        if self.classifier is not None and not (
            hasattr(self.classifier, "fit") and is_classifier(self.classifier)
        ):
            raise ValueError(
                f"classifier must be a scikit-learn classifier, got {self.classifier!r}."
            )
        rows = rows.but(structure=terms)
        return Task(rows, layout, self._settings(X, rows, "structure", threshold=True))

    def _narrowed(self, task: Task, columns: Columns) -> list[tuple[int, ...]]:
        rows, settings = task.rows, task.settings
        method = arguments.as_choice(
            "narrowing", self.narrowing, "mixture", "clustering", "regression"
        )
        usable = np.unique(columns.sources[np.ptp(rows.structure, axis=0) > 0]).tolist()
        if not usable:
            raise ValueError("No column of candidates differs between the rows.")
        most = len(usable) if self.max_size is None else checks.as_count("max_size", self.max_size)
        sizes = range(1, min(most, len(usable)) + 1)
        if (total := sum(math.comb(len(usable), size) for size in sizes)) > _MAX_SUBSETS:
            text = (
                f"{len(usable)} candidates make {total:,} sets, and the limit is {_MAX_SUBSETS:,}. "
                "<Drop|Lower max_size, or drop> candidates."
            )
            raise ValueError(message("too many sets", text))
        subsets = [subset for size in sizes for subset in itertools.combinations(usable, size)]
        terms = [
            tuple(np.flatnonzero(np.isin(columns.sources, subset)).tolist()) for subset in subsets
        ]
        classifier = LinearSVC(dual=False) if self.classifier is None else self.classifier
        table, rng = table_for(rows, settings), check_random_state(self.random_state)
        with limited_threads():
            costs = narrowing.costs(table, terms, method, settings, classifier, rng)
        return [subsets[i] for i in costs.argsort(kind="stable")]

    def _boundary(self, points: np.ndarray, labels: np.ndarray, seed: int) -> Any:
        if self.classifier is not None:
            classifier = clone(self.classifier)
            unseeded = {
                name: seed
                for name, value in classifier.get_params().items()
                if name.endswith("random_state") and not isinstance(value, Integral)
            }
            return classifier.set_params(**unseeded).fit(points, labels)
        if labels.max() > 1:  # one against the rest could not isolate a middle band
            return make_pipeline(StandardScaler(), SVC(C=100.0, kernel="linear")).fit(
                points, labels
            )
        # Fitted in standard units, so that the margin does not depend on the user's.
        centre, scale = points.mean(0), np.where(np.ptp(points, axis=0), points.std(0), 1.0)
        svm = LinearSVC(C=10.0, dual=False).fit((points - centre) / scale, labels)
        svm.coef_ = svm.coef_ / scale
        svm.intercept_ = svm.intercept_ - svm.coef_ @ centre
        return svm


def _view(rows: Rows, columns: Columns, subset: Any) -> Rows:
    """The rows with only some of the candidates as their structure."""
    return rows.but(structure=rows.structure[:, np.isin(columns.sources, subset)])


def _fit_one(rows: Rows, settings: Settings, seed: int) -> Fit:
    with limited_threads():
        return find_subgroups(rows, settings, np.random.RandomState(seed))
