"""Clustering by fusion, with no tuning."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from sklearn.base import ClusterMixin
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from fusiontorch import graphs, losses, penalties
from fusiontorch._data.rows import Rows
from fusiontorch._estimators import arguments
from fusiontorch._estimators.base import GroupEstimator, index_of
from fusiontorch._estimators.columns import width_of
from fusiontorch._fitting.clustering import find_clusters
from fusiontorch._proposals.linkage import linkage
from fusiontorch._proposals.settings import Settings
from fusiontorch._support import checks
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

    Fusion paths propose partitions, which are refined as mixtures with heavy-tailed noise. The
    covariance within the clusters then sets the metric of the next path. Components with no valley
    between them form one cluster, so clusters need not be round.

    Args:
        loss: the paths' loss: "huber", "squared", "l1", "tukey", or a `losses.Loss`.
        penalty: "mcp", "scad", "l0", or a `penalties.Penalty`, whose λ is not used. "l1" with the
            squared loss is convex clustering.
        graph: the pairs that may fuse: "complete", "knn", a `graphs.Graph` on the rows, or a
            function from the standardised points to one. None is all pairs up to 500 rows, and
            15 nearest neighbours beyond.
        n_clusters: the number of clusters, if it is known. There will be exactly that many.
        covariance: "learn" the correlations within the clusters; learn only the columns' scales,
            "diagonal"; or "identity", to run the paths on X in its own units, as the papers do.
        merge: the paths try to merge clusters of under this share of the mean size into their
            nearest (Schuberg, 2019). 0 turns that off.
        criterion: "mixture", or "mbic" for the papers' modified BIC.
        refine: False returns a partition on the path as it stands, which respects the graph. With
            ``criterion="mbic"`` that is the published estimator. "auto" refines unless there is
            a `graph`.
        mbic_constant: c in the modified BIC's charge, c·log log n·log n/n a cluster.
        route: what the paths run on: "all pairs", nearest "neighbours", a "stratified" sample or,
            for the published estimator, rows that are "divided" into blocks and fused there first.
            "auto" picks one that fits in memory, and samples beyond `max_rows`.
        max_rows: the size of that sample. Refinement still sees all the rows.
        n_jobs: how many blocks are fitted at once, as in joblib.
        device: where the paths run. None is the device of X, or the CPU.
        random_state: seeds the search.

    Attributes:
        labels_: each row's cluster, (n,). Clusters are numbered along the first column.
        n_clusters_: the number of clusters.
        cluster_centers_: (clusters, columns), refitted without the penalty.
        covariances_: each cluster's scatter matrix, (clusters, columns, columns), if refined.
        probabilities_: each row's probability of each cluster, (n, clusters), if refined.
        linkage_: the path as a hierarchy in SciPy's format, with λ as the height. Its cut at
            `n_clusters_` gives `labels_`.
        path_: the `Path`, with each row's centre in the units of X.
        criterion_path_: the criterion at each λ of the path; ∞ where there was no candidate.
        route_: the route that was taken, or "given graph".
        notes_: what to bear in mind, such as weak evidence.

    Example:
        >>> from fusiontorch import datasets
        >>> data = datasets.correlated_clusters(random_state=0)
        >>> model = FusionClustering().fit(data.X)
        >>> model.n_clusters_, bool((model.labels_ == data.labels).all())
        (2, True)
    """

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
        self.route = route
        self.max_rows = max_rows
        self.n_jobs = n_jobs
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the clusters among the rows of X (n, columns). y is ignored."""
        points = _as_points(X)
        settings = self._settings(X, points)
        with limited_threads():
            fit, informative = find_clusters(
                points, settings, check_random_state(self.random_state)
            )
        self._warn_unless_converged(fit, "n_clusters")
        validate_data(self, X, skip_check_array=True)
        self._fit, self._informative, self._index = fit, informative, index_of(X)
        self.labels_, self.n_clusters_ = fit.labels, len(fit.theta)
        self.cluster_centers_ = np.tile(points[0], (self.n_clusters_, 1))
        self.cluster_centers_[:, informative] = fit.theta[:, 0]
        self.path_, self.criterion_path_, self.notes_ = (
            fit.path,
            fit.scores,
            tuple(map(str, fit.notes)),
        )
        self.route_ = fit.route
        self.linkage_ = linkage(fit.path, points[:, informative], fit.labels)
        for stale in ("covariances_", "probabilities_", "_neighbours"):
            self.__dict__.pop(stale, None)
        if settings.refine:
            self.probabilities_ = self.predict_proba(X)
            self.covariances_ = np.zeros((self.n_clusters_, points.shape[1], points.shape[1]))
            self.covariances_[:, informative[:, None], informative] = fit.noise
        else:
            self._neighbours = KDTree(points[:, informative] / fit.scaling.y_scale)
        return self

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
    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's probability of each cluster, (n, clusters)."""
        rows = self._new_rows(X)
        return self._fit.memberships(rows)

    def _labels_for(self, X: Any, y: Any, **extras: Any) -> np.ndarray:
        return self.predict(X, **extras)

    def _new_rows(self, X: Any) -> Rows:
        check_is_fitted(self)
        self._require_same_columns(X)
        return Rows.of_points(_as_points(X)[:, self._informative])

    def _settings(self, X: Any, points: np.ndarray) -> Settings:
        n, count = len(points), self.n_clusters
        if n < 2:
            raise ValueError(
                message(
                    "too few rows", f"<X> has {n} <sample(s)>, but clustering needs at least 2."
                )
            )
        if count is not None:
            count, distinct = checks.as_count("n_clusters", count), len(np.unique(points, axis=0))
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


def _as_points(table: Any) -> np.ndarray:
    if not width_of(table):
        raise ValueError(
            f"X has 0 feature(s) (shape={np.shape(table)}) while a minimum of 1 is required."
        )
    return checks.as_tensor("X", table).double().numpy(force=True)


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
