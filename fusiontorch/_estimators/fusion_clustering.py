"""Clustering by fusion, with no tuning."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.base import ClusterMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from fusiontorch import graphs, losses, penalties
from fusiontorch._data.rows import Rows
from fusiontorch._estimators import arguments
from fusiontorch._estimators.base import GroupEstimator, index_of
from fusiontorch._estimators.cells import CELLS, Cells
from fusiontorch._estimators.columns import COLUMNS, Columns, width_of
from fusiontorch._fitting.clustering import find_clusters
from fusiontorch._mixture import notes
from fusiontorch._proposals.linkage import linkage
from fusiontorch._proposals.settings import Settings
from fusiontorch._state.stored import Part
from fusiontorch._support import checks
from fusiontorch._support.frames import taking_frames
from fusiontorch._support.messages import message
from fusiontorch._support.operator import POSITIVE, Interval
from fusiontorch._support.threads import limited_threads
from fusiontorch._tuning import MANY_ROWS

GraphMaker = Callable[[np.ndarray], graphs.Graph]

_NAMED_GRAPHS: dict[str, GraphMaker] = {
    "complete": lambda points: graphs.Complete(len(points)),
    "knn": lambda points: graphs.knn(points, min(10, len(points) - 1), connected=True),
}


class FusionClustering(ClusterMixin, GroupEstimator):
    """Gives each row its own centre, and fuses the centres into clusters.

    A fusion path among near rows follows clusters of any shape, and a mixture with heavy-tailed
    noise parts those that touch. Two sets of rows are separate clusters if one of them lasts long
    on the path, or if the rows thin out between them.

    X may have missing cells, and columns of categories or of two values. Columns that show no
    sign of clusters are left out, with a note.

    Args:
        loss: the paths' loss: "huber", "squared", "l1", "tukey", or a `losses.Loss`.
        penalty: "mcp", "scad", "l0", or a `penalties.Penalty`, whose λ is not used. "l1" with the
            squared loss is convex clustering.
        graph: the pairs that may fuse: "complete", "knn", a `graphs.Graph` on the rows, or a
            function from the standardised points to one. None joins each row to its 10 nearest,
            weighted by the local density; or without refinement, all pairs up to 500 rows and 15
            neighbours beyond. "knn" has 10. A graph rules out sampling.
        n_clusters: the number of clusters, if it is known. There will be exactly that many.
        covariance: "learn" the correlations within the clusters; learn only the columns' scales,
            "diagonal"; or "identity", to run the paths on X in its own units, as the papers do.
        merge: concave paths try to merge clusters of under this share of the mean size into their
            nearest (Schuberg, 2019). 0 turns that off.
        criterion: "mixture", or "mbic" for the papers' modified BIC.
        refine: False returns a partition on the path as it stands, which respects the graph. With
            ``criterion="mbic"`` that is the published estimator. "auto" refines unless there is
            a `graph`.
        mbic_constant: c in the modified BIC's charge, c·log log n·log n/n a cluster.
        categorical: columns of numbers that are codes of categories, by name or position.
        route: what the paths run on: "all pairs", nearest "neighbours", a "stratified" sample or,
            for the published estimator, rows that are "divided" into blocks and fused there first.
            "auto" picks one that fits in memory, and samples beyond `max_rows`.
        max_rows: the size of that sample, 5,000 by default. Refinement sees all the rows.
        n_jobs: how many blocks are fitted at once, as in joblib.
        device: where the paths run. None is the device of X, or the CPU.
        random_state: seeds the search.

    Attributes:
        labels_: each row's cluster, (n,). Clusters are numbered along the first column.
        n_clusters_: the number of clusters.
        cluster_centers_: (clusters, terms), refitted without the penalty.
        term_names_: the columns, but that a category is an indicator for each level after its
            first. Its centres are the shares of those levels.
        support_: which columns of X were used.
        covariances_: each cluster's scatter matrix, (clusters, terms, terms), if refined.
        probabilities_: each row's probability of each cluster, (n, clusters), if refined. A
            stray far from all of them has about the same for each.
        path_: the `Path`, with each row's centre in the numbers that were used, in the units of X.
        criterion_path_: the criterion at each λ of the path; ∞ where there was no candidate.
        route_: the route that was taken, or "given graph".
        notes_: what to bear in mind, such as weak evidence.

    Examples:
        >>> from fusiontorch import datasets
        >>> data = datasets.correlated_clusters(random_state=0)
        >>> model = FusionClustering().fit(data.X)
        >>> model.n_clusters_, bool((model.labels_ == data.labels).all())
        (2, True)
    """

    _parts: ClassVar[dict[str, Part]] = GroupEstimator._parts | {
        "_columns": COLUMNS,
        "_cells": CELLS,
    }

    def __init__(
        self,
        *,
        loss: str | losses.Loss = "huber",
        penalty: str | penalties.Penalty = "mcp",
        graph: str | graphs.Graph | GraphMaker | None = None,
        n_clusters: int | None = None,
        covariance: str = "learn",
        merge: float = 0.2,
        criterion: str = "mixture",
        refine: bool | str = "auto",
        mbic_constant: float = 5.0,
        categorical: Any = None,
        route: str = "auto",
        max_rows: int = MANY_ROWS,
        n_jobs: int | None = None,
        device: str | torch.device | None = None,
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.graph = graph
        self.n_clusters = n_clusters
        self.covariance = covariance
        self.merge = merge
        self.criterion = criterion
        self.refine = refine
        self.mbic_constant = mbic_constant
        self.categorical = categorical
        self.route = route
        self.max_rows = max_rows
        self.n_jobs = n_jobs
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the clusters among the rows of X (n, columns). y is ignored.

        Only the ratios of the weights matter. A row of weight 0 gets a label, but has no say.
        """
        refine, columns = self._refines(), Columns.of(_with_columns(X), self.categorical, gaps=True)
        columns = replace(columns, gaps=refine)
        terms = columns.encode(X)
        checks.require_same_index({"X": X, "sample_weight": sample_weight})
        weight = arguments.as_weights(sample_weight, len(terms))
        if not (used := weight > 0).all() and not refine:
            raise ValueError("A sample_weight of 0 needs refine=True. Drop those rows instead.")
        settings = self._settings(X, terms[used])
        with limited_threads():
            cells, idle = Cells.of(terms[used], columns, mixed=refine and self.criterion != "mbic")
            rows = cells.rows(terms[used], guess=True).but(weight=weight[used])
            fit = find_clusters(rows, settings, check_random_state(self.random_state))
            y, rows = rows.y, cells.rows(terms)
            fit = fit.extended(rows, used).noting(*notes.on_idle_columns(idle))
        self._warn_unless_converged(fit, "n_clusters")
        validate_data(self, X, skip_check_array=True)
        self._fit, self._columns, self._cells, self._index = fit, columns, cells, index_of(X)
        self.labels_, self.n_clusters_, self.route_ = fit.labels, len(fit.theta), fit.route
        self.path_, self.criterion_path_ = fit.path, fit.scores
        self.notes_, self.term_names_ = tuple(map(str, fit.notes)), columns.terms
        self.support_ = np.isin(
            np.arange(len(columns.names)), columns.sources[np.r_[cells.numbers, cells.flags]]
        )
        self._points = fit.theta[fit.labels, 0]
        self._points[used] = y
        for stale in ("covariances_", "probabilities_", "linkage_", "_neighbours"):
            self.__dict__.pop(stale, None)
        if refine:
            self.probabilities_ = fit.memberships(rows)
        else:
            self._neighbours = KDTree(y / fit.scaling.y_scale)
        self._describe(terms, weight, refine)
        return self

    @cached_property
    def linkage_(self) -> np.ndarray:
        """The path as a hierarchy in SciPy's format, with λ as the height.

        Its cut at `n_clusters_` gives `labels_`. It is worked out when it is first asked for.
        """
        check_is_fitted(self)
        return linkage(self._fit.path, self._points, self._fit.labels)

    def _describe(self, terms: np.ndarray, weight: np.ndarray, refine: bool) -> None:
        """The model gives the centres of the numbers that it uses. The others are plain means."""
        fit, numbers, count = self._fit, self._cells.numbers, self.n_clusters_
        seen = weight[:, None] * ~np.isnan(terms)
        members = sparse.csr_array(
            (np.ones(len(terms)), (self.labels_, range(len(terms)))), (count, len(terms))
        )

        def means(values: np.ndarray) -> np.ndarray:
            sums, sizes = members @ (seen * np.nan_to_num(values)), members @ seen
            pooled = sums.sum(0) / np.where(seen.any(0), sizes.sum(0), np.nan)
            return np.divide(sums, sizes, out=np.tile(pooled, (count, 1)), where=sizes > 0)

        self.cluster_centers_ = means(terms)
        self.cluster_centers_[:, numbers] = fit.theta[:, 0, : len(numbers)]
        # Rows of other clusters have a little say in a centre, but must not pull it beyond its own.
        order = self.labels_.argsort()
        filled, firsts = np.unique(self.labels_[order], return_index=True)
        low, high = (end.reduceat(terms[order], firsts) for end in (np.minimum, np.maximum))
        self.cluster_centers_[filled] = np.fmin(np.fmax(self.cluster_centers_[filled], low), high)
        if refine:
            variances = means(np.square(terms - self.cluster_centers_[self.labels_]))
            self.covariances_ = np.nan_to_num(variances)[:, :, None] * np.eye(terms.shape[1])
            self.covariances_[:, numbers[:, None], numbers] = fit.noise

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A state without `_cells` is of a model that took only numbers, and used these."""
        super().__setstate__(state)
        if (numbers := self.__dict__.pop("_informative", None)) is not None:
            named = hasattr(self, "feature_names_in_")
            names = (
                list(self.feature_names_in_)
                if named
                else [f"x{c}" for c in range(self.n_features_in_)]
            )
            self._columns, self._cells = Columns(names, {}, named=named), Cells.of_numbers(numbers)
            self.term_names_, self.support_ = names, np.isin(range(len(names)), numbers)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.refine is True or (
            self.refine == "auto" and self.graph is None
        )
        return tags

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likeliest cluster or, if not refined, that of the nearest fitted row."""
        rows = self._new_rows(X)
        if hasattr(self, "_neighbours"):
            return self.labels_[self._neighbours.query(rows.y / self._fit.scaling.y_scale)[1]]
        return self._fit.memberships(rows).argmax(1)

    def _refines(self) -> bool:
        refine = arguments.as_choice("refine", self.refine, "auto", True, False)
        return self.graph is None if refine == "auto" else refine

    @available_if(_refines)
    @taking_frames
    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's probability of each cluster, (n, clusters)."""
        rows = self._new_rows(X)
        return self._fit.memberships(rows)

    def _labels_for(self, X: Any, y: Any, **extras: Any) -> np.ndarray:
        return self.predict(X, **extras)

    def _new_rows(self, X: Any) -> Rows:
        check_is_fitted(self)
        self._require_same_columns(X)
        return self._cells.rows(self._columns.encode(X))

    def _settings(self, X: Any, points: np.ndarray) -> Settings:
        n, count = len(points), self.n_clusters
        if n < 2:
            raise ValueError(
                message(
                    "too few rows", f"<X> has {n} <sample(s)>, but clustering needs at least 2."
                )
            )
        if count is not None:
            count = checks.as_count("n_clusters", count)
            distinct = len(np.unique(np.nan_to_num(points), axis=0))
            if count > distinct:
                text = f"<n_clusters>={count}, but <X> has only {distinct} distinct row(s)."
                raise ValueError(message("too many groups", text))
        return Settings(
            loss=arguments.as_loss(self.loss),
            penalty=arguments.as_penalty(self.penalty),
            n_groups=count,
            criterion=arguments.as_choice("criterion", self.criterion, "mixture", "mbic"),
            refine=self._refines(),
            mbic_constant=POSITIVE.check("mbic_constant", self.mbic_constant),
            device=arguments.as_device(self.device, X),
            graph=_as_graph(self.graph, n),
            covariance=arguments.as_choice(
                "covariance", self.covariance, "learn", "diagonal", "identity"
            ),
            merge=Interval(0.0, 1.0, closed=True).check("merge", self.merge),
            **arguments.as_route(self.route, self.max_rows, self.n_jobs),
        )


def _with_columns(table: Any) -> Any:
    if not width_of(table):
        raise ValueError(
            f"X has 0 feature(s) (shape={np.shape(table)}) while a minimum of 1 is required."
        )
    return table


def _as_graph(graph: Any, n: int) -> graphs.Graph | GraphMaker | None:
    def checked(made: Any) -> graphs.Graph:
        if not isinstance(made, graphs.Graph):
            raise ValueError(
                'graph must be "complete", "knn", a Graph such as graphs.from_matrix(W), or a '
                f"function that returns one; got {made!r}."
            )
        if made.n != n:
            raise ValueError(f"graph has {made.n} rows but X has {n}.")
        return made

    if isinstance(graph, str) and graph in _NAMED_GRAPHS:
        return _NAMED_GRAPHS[graph]
    if callable(graph) and not isinstance(graph, graphs.Graph):
        return lambda points: checked(graph(points))
    return None if graph is None else checked(graph)
