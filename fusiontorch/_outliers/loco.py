"""The local connectivity outlier score."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from fusiontorch._kernels import connectivity
from fusiontorch._outliers import scales
from fusiontorch._outliers.reasons import reasons
from fusiontorch._outliers.scales import Scales
from fusiontorch._outliers.space import MATRIX_METRICS, Space
from fusiontorch._state.stored import Part, Stored, by_fields
from fusiontorch._support import checks
from fusiontorch._support.callers import warn
from fusiontorch._support.interrupts import interruptible
from fusiontorch._support.messages import message
from fusiontorch._support.operator import POSITIVE, Interval

if TYPE_CHECKING:
    import pandas as pd

_AUTO_THRESHOLD = 0.9
_SCORINGS = ("published", "multiscale")

_LINKS = ("other", "distance", "outward", "inward")


def _network_state(network: connectivity.Network) -> dict[str, Any]:
    links = {name: getattr(network.links, name) for name in _LINKS}
    return links | {"starts": network.starts, "ks": network.ks, "unit": network.unit}


def _network(state: dict[str, Any]) -> connectivity.Network:
    links = connectivity.Links(**{name: state[name] for name in _LINKS})
    return connectivity.Network(state["starts"], links, state["ks"], state["unit"])


class LoCO(OutlierMixin, Stored):
    """Finds the points whose neighbours do not count them as neighbours (Liu, 2021, chapter 4).

    N is a point's k nearest neighbours, with all ties, and C is the points that have it in their
    N. A point's popularity is the share of its N that is in its C. The score is the popularity
    summed over N but not C, divided by that summed over both: between 0 and 1. If C is empty, it
    is 1 + the mean distance to N divided by `distance_unit`.

    Args:
        n_neighbors: k; a tuple (low, high) for every k in that range; or a list. A point's score
            is its highest over them, and its p-value its lowest.
        scoring: "published" is that score. "multiscale" also sees clumps, repeated rows and points
            that are far from the bulk. It is the highest of three measures, each in robust standard
            deviations: the published score's mean over k, the distance to the 5 nearest points,
            and that to the nearest tenth of the rows.
        metric: any of scikit-learn's, a function of two rows, or "precomputed". For a stack of
            matrices (n, a, b): "frobenius", "correlation_matrix" or "l0".
        metric_params: passed on to the metric.
        contamination: the share of the fitted points to call outliers. "auto" calls those that
            score above 0.9, which takes in small clumps as well as isolated points. With the
            multiscale score, it calls those that score higher than 99% of a normal cloud would.
        distance_unit: by default the longest distance to a neighbour, so fitted scores are at
            most 2. It does not change their order.
        n_jobs: threads for the neighbour search.

    Attributes:
        scores_: each fitted point's score, (n,); higher is more outlying.
        scores_by_k_: its published score at each k, (n, len(`n_neighbors_`)).
        scores_by_scale_: the three measures of the multiscale score, (n, 3).
        n_neighbors_: the values of k.
        distance_unit_: the unit that was used.
        offset_: `decision_function` is `score_samples` less this.

    Examples:
        >>> points = np.r_[np.random.default_rng(0).normal(size=(100, 2)), [[8.0, 8.0]]]
        >>> model = LoCO().fit(points)
        >>> int(model.scores_.argmax()), (model.p_values([[0, 0], [-9, 9]]) < 0.05).tolist()
        (100, [False, True])
    """

    _parts: ClassVar = {
        "_space": by_fields(Space, "points", "metric", "options", "factor", "zero"),
        "_network": Part(_network_state, _network),
        "_scales": by_fields(Scales, "reference", "floor", "centres", "spreads"),
    }
    # A state may lack these.
    _scales: Scales | None = None
    _copies: np.ndarray | None = None  # the point that each fitted row is

    def __init__(
        self,
        n_neighbors: int | Sequence[int] = (5, 20),
        *,
        scoring: str = "published",
        metric: str | Callable[[np.ndarray, np.ndarray], float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        contamination: float | str = "auto",
        distance_unit: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.scoring = scoring
        self.metric = metric
        self.metric_params = metric_params
        self.contamination = contamination
        self.distance_unit = distance_unit
        self.n_jobs = n_jobs

    @interruptible()
    def fit(self, X: Any, y: Any = None) -> Self:
        """Score the rows of X: points, matrices or distances, as `metric` says. y is ignored."""
        x, share = self._read(X), self.contamination
        if share != "auto":
            share = Interval(0.0, 0.5 + 1e-12).check("contamination", share)
        if self.scoring not in _SCORINGS:
            raise ValueError(f"scoring must be one of {_SCORINGS}, got {self.scoring!r}.")
        space = Space.of(x, self.metric, self.metric_params or {})
        ks = _as_ks(self.n_neighbors, len(x))
        multiscale, points, copies = self.scoring == "multiscale", x, np.arange(len(x))
        if multiscale and space.points is not None:  # copies must not vouch for each other
            distinct, inverse = np.unique(x, axis=0, return_inverse=True)
            if len(distinct) > ks[-1] + 1:
                space, points, copies = replace(space, points=distinct), distinct, inverse.ravel()
        network, nearest = space.network(
            points, ks, scales.NEAR if multiscale else ks[0], self.n_jobs
        )
        if not multiscale and (repeated := np.count_nonzero(nearest[:, -1] == 0)):
            text = (
                f"{repeated} rows have {ks[0]} or more duplicates. Those are their whole "
                "neighbourhood, so they look ordinary however far out they lie. Drop the "
                'duplicates, raise <n_neighbors>, or set <scoring> to "multiscale".'
            )
            warn(message("duplicates", text))
        if self.distance_unit is not None:
            network = network._replace(
                unit=float(POSITIVE.check("distance_unit", self.distance_unit))
            )
        validate_data(self, X if hasattr(X, "columns") else x, skip_check_array=True)
        by_k, threshold = connectivity.scores(network), _AUTO_THRESHOLD
        self._space, self._network, self._scales, self._copies = space, network, None, copies
        self.scores_by_k_, self.scores_ = by_k[copies], by_k.max(1)[copies]
        self.n_neighbors_, self.distance_unit_ = ks, network.unit
        self.__dict__.pop("scores_by_scale_", None)
        if multiscale:
            self._scales, measures = Scales.of(space, points, by_k, nearest.mean(1), copies)
            self.scores_by_scale_, self.scores_ = measures[copies], measures.max(1)[copies]
        if share != "auto":
            return self._marking(float(share))
        if self._scales is not None:
            dimension = scales.dimension_of(space, points, self._scales.reference)
            threshold = scales.threshold(len(points), dimension, ks, self._scales.spreads)
        self.offset_ = -threshold
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """−1 for the outliers among the rows of X, and 1 for the rest."""
        return np.where(-self.fit(X).scores_ < self.offset_, -1, 1)

    def predict(self, X: Any) -> np.ndarray:
        """−1 for outliers, and 1 for the rest."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def decision_function(self, X: Any) -> np.ndarray:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    @interruptible()
    def score_samples(self, X: Any) -> np.ndarray:
        """Minus the score of each point, added alone. A fitted point keeps its own."""
        return -self._measures(self._new_points(X)).max(1)

    @interruptible()
    def explain(self, X: Any = None) -> "pd.DataFrame":
        """The columns that set each row of X apart; by default, each fitted outlier.

        The table has up to three lines for each `row`, the most telling first: the `column`, the
        row's `value`, the `typical` one among its neighbours, and the column's `share` of the
        squared difference between the two. The neighbours are those of the scale at which the row
        stands out most. `row` is a position, or the label in a data frame that is given here.
        """
        import pandas as pd

        check_is_fitted(self)
        if (points := self._space.points) is None:
            raise ValueError('With metric="precomputed" there are no columns to name.')
        if X is None:
            rows: Any = np.flatnonzero(-self.scores_ < self.offset_)
            x = points[rows if self._copies is None else self._copies[rows]]
        else:
            x = self._new_points(X)
            rows = X.index if hasattr(X, "iloc") else range(len(x))
        names, lines = getattr(self, "feature_names_in_", range(x.shape[1])), []
        for row, point, near in zip(rows, x, self._neighbours(x) if len(x) else (), strict=True):
            found = reasons(point, points[near], self._space.options.get("V", 1.0), names)
            lines += [(row, *reason) for reason in found]
        return pd.DataFrame(lines, columns=["row", "column", "value", "typical", "share"])

    @interruptible()
    def p_values(self, X_new: Any = None) -> np.ndarray:
        """Conformal p-values; for the fitted points if `X_new` is None.

        The published score gives the lowest over k.
        At one k it is the share of the other points that score at least as high, where each of a
        pair is scored without the other; it can be 0. The lowest over many k is too small to be a
        calibrated p-value; use one k where the rate of false alarms matters.

        With the multiscale score it is the share of all the points, itself included, that score
        at least as high. That is calibrated.
        """
        check_is_fitted(self)
        own, n = self.scores_by_k_, len(self.scores_)
        if self._scales is not None:
            new = X_new is not None
            scores = -self.score_samples(X_new) if new else self.scores_
            return (n + new - np.sort(self.scores_).searchsorted(scores)) / (n + new)
        if X_new is None:
            if self.n_neighbors_[-1] > n - 2:
                raise ValueError(
                    f"Leaving a point out of {n} needs n_neighbors of at most {n - 2}."
                )
            counts = _at_least(own, own) - 1 + connectivity.changes_among_rows(self._network, own)
            return counts.min(1) / (n - 1)
        scores, changes = self._added(self._new_points(X_new), own)
        return (_at_least(own, scores) + changes).min(1) / n

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        return tags

    def _marking(self, share: float) -> Self:
        """With the threshold that this share of the fitted points passes."""
        self.offset_ = float(np.quantile(-self.scores_, share))
        return self

    def _measures(self, x: np.ndarray) -> np.ndarray:
        """Those of which a point's score is the highest: one for each k, or for each scale."""
        own = self.scores_by_k_ if self._scales is None else self.scores_by_scale_
        rows = self._space.fitted_rows(x)
        firsts = (
            np.arange(len(own))
            if self._copies is None
            else np.unique(self._copies, return_index=True)[1]
        )
        measures = own[firsts[rows]]
        if (new := rows < 0).any():
            measures[new] = self._added(x[new], self.scores_by_k_[:0])[0]
        return measures

    def _added(self, x: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measures of new points, and what `connectivity.score_added` counts."""
        n, blocks = len(self._network.starts) - 1, []
        last, count = min(self.n_neighbors_[-1], n - 1), min(scales.NEAR, n - 1)
        for distances in map(np.ascontiguousarray, self._space.distances(x, n)):
            nearest = np.partition(distances, sorted({count, last}), axis=1)
            reaches = nearest[:, last].copy()
            found, changes = connectivity.score_added(self._network, distances, reaches, own)
            if self._scales is not None:
                wide = self._scales.wide(distances[:, self._scales.reference])
                found = self._scales.measures(found, nearest[:, :count].mean(1), wide)
            blocks.append((found, changes))
        scores, changes = map(np.concatenate, zip(*blocks, strict=True))
        return scores, changes

    def _neighbours(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """The fitted points near each of x, at the scale where it stands out most."""
        n, widest = len(self._network.starts) - 1, self._measures(x).argmax(1) == 2
        for wide, distances in zip(
            widest, chain.from_iterable(self._space.distances(x, n)), strict=True
        ):
            among, count = np.arange(n), self.n_neighbors_[0]
            if wide and self._scales is not None:
                among, count = self._scales.reference, self._scales.wide_count
            order = among[np.where(distances > 0, distances, np.inf)[among].argsort(kind="stable")]
            yield order[:count]

    def _new_points(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        x = self._read(X)
        validate_data(self, X if hasattr(X, "columns") else x, reset=False, skip_check_array=True)
        return x

    def _read(self, X: Any) -> np.ndarray:
        x = checks.as_tensor("X", X).double().numpy(force=True)
        if x.ndim == 3 and self.metric in MATRIX_METRICS:
            x = x.reshape(len(x), -1)
        if x.ndim != 2:
            raise ValueError(
                f"X must have one row per point, got shape {x.shape}. Reshape your data; or, for a "
                f"stack of matrices, use a metric among {', '.join(map(repr, MATRIX_METRICS))}."
            )
        if not x.size:
            kind = "feature(s)" if len(x) else "sample(s)"
            raise ValueError(f"X has 0 {kind} (shape={x.shape}) while a minimum of 1 is required.")
        return x


def _as_ks(n_neighbors: Any, n: int) -> np.ndarray:
    """The values of k, in order. Those that n points cannot supply are lowered, with a warning."""
    listed = list(n_neighbors) if np.ndim(n_neighbors) else [n_neighbors]
    ks = [checks.as_count("n_neighbors", k) for k in listed]
    if isinstance(n_neighbors, tuple) and len(ks) == 2:
        ks = list(range(ks[0], ks[1] + 1))
    if not ks:
        raise ValueError(f"n_neighbors must be k, (low, high) or a list of k; got {n_neighbors!r}.")
    if n <= max(2, min(ks)):
        text = (
            f"<X> has {n} <sample(s)>, too few for <n_neighbors>={min(ks)}. Each k must be "
            "below the number of points, which must be at least 3."
        )
        raise ValueError(message("too few rows", text))
    if max(ks) >= n:
        top = max(n - 2, min(ks))  # the fitted points' p-values leave one out
        text = f"<n_neighbors> goes up to {max(ks)}, but <X> has {n} points; using k up to {top}."
        warn(message("few rows", text))
        return np.unique(np.minimum(ks, top))
    return np.unique(ks)


def _at_least(own: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """At each k, how many of the fitted points score at least as high."""
    pairs = zip(np.sort(own.T) + connectivity.TIE, scores.T, strict=True)
    return len(own) - np.column_stack([ordered.searchsorted(column) for ordered, column in pairs])
