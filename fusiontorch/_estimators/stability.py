"""How well groups recur in bootstrap samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.utils import _safe_indexing, check_random_state
from sklearn.utils.validation import has_fit_parameter

from fusiontorch import graphs
from fusiontorch._estimators.arguments import as_weights
from fusiontorch._support import checks
from fusiontorch._support.callers import warn
from fusiontorch._support.units import as_units


@dataclass(frozen=True, repr=False, eq=False)
class Stability:
    """A model's groups against those of refits, each of which labels all the original rows.

    Attributes:
        n_groups: the number of groups in each refit.
        adjusted_rand: each refit's agreement with the model.
        jaccard: for each of the model's groups, its mean overlap with the most similar group of a
            refit. Near 1 the group is solid, and near 0.5 it dissolves.
        agreement: for each row, the share of refits that put it in its group's counterpart.
        coef: the common coefficients of each refit, stacked; None for a clustering.
    """

    n_groups: np.ndarray
    adjusted_rand: np.ndarray
    jaccard: np.ndarray
    agreement: np.ndarray
    coef: np.ndarray | None

    def __repr__(self) -> str:
        counts = pd.Series(self.n_groups).value_counts(normalize=True)
        return (
            f"Stability over {len(self.n_groups)} bootstrap samples\n"
            f"Groups found:   {', '.join(f'{k} in {share:.0%}' for k, share in counts.items())}\n"
            f"Adjusted Rand:  {self.adjusted_rand.mean():.2f} on average\n"
            f"Group overlaps: {', '.join(f'{value:.2f}' for value in self.jaccard)}"
        )


def bootstrap(
    model: Any,
    X: Any,
    y: Any,
    weights: Any,
    n_resamples: int,
    n_jobs: int | None,
    seed: Any,
    extras: dict[str, Any],
) -> Stability:
    """Refit the model to resampled rows, and compare the groups."""
    labels, rng = model.labels_, check_random_state(seed)
    if any(isinstance(value, graphs.Graph) for value in model.get_params(deep=False).values()):
        raise ValueError(
            "A fixed graph cannot be resampled. Name its kind, or give graph as a function."
        )
    if len(rows := model._labels_for(X, y, **extras)) != len(labels):
        raise ValueError(f"The model was fitted to {len(labels)} rows, but X has {len(rows)}.")
    if np.mean(rows == labels) < 0.6:
        text = "X does not get the fitted labels back. Are its rows in the fitted order?"
        warn(text)
    unit, n = extras.get("units"), len(labels)
    unit = np.arange(n) if unit is None else as_units(unit, n)[0].numpy()
    count = unit.max() + 1
    draws = rng.randint(count, size=(checks.as_count("n_resamples", n_resamples), count))
    weights = as_weights(weights, len(labels))
    results = Parallel(n_jobs)(
        delayed(_refit)(clone(model), X, y, weights, extras, np.bincount(d, minlength=count)[unit])
        for d in draws
    )
    errors = [result for result in results if isinstance(result, ValueError)]
    if errors:
        text = f"{len(errors)} of {len(draws)} bootstrap samples could not be fitted: {errors[0]}"
        if len(errors) == len(draws):
            raise ValueError(text)
        warn(text)
    refits, coefs = zip(*(r for r in results if not isinstance(r, ValueError)), strict=True)
    overlaps, kept = zip(*(_match(labels, refit) for refit in refits), strict=True)
    return Stability(
        n_groups=np.array([len(np.unique(refit)) for refit in refits]),
        adjusted_rand=np.array([adjusted_rand_score(labels, refit) for refit in refits]),
        jaccard=np.mean(overlaps, axis=0),
        agreement=np.mean(kept, axis=0),
        coef=None if coefs[0] is None else np.array(coefs),
    )


def _refit(
    model: Any, X: Any, y: Any, weights: Any, extras: dict[str, Any], counts: np.ndarray
) -> tuple | ValueError:
    """A row drawn twice counts as a weight, since copies would look like tight groups.

    The fit can fail: a sample can lack a rare category, or leave a column constant.
    """
    rows = np.flatnonzero(counts)
    table, response = (None if data is None else _take(data, rows) for data in (X, y))
    options = {name: _take(data, rows) for name, data in extras.items() if data is not None}
    if has_fit_parameter(model, "sample_weight"):
        options["sample_weight"] = (counts * weights)[rows]
    try:
        model.fit(table, response, **options)
        return model._labels_for(X, y, **extras), getattr(model, "coef_", None)
    except ValueError as error:
        return error


def _take(table: Any, rows: np.ndarray) -> Any:
    return table[rows] if hasattr(table, "is_cuda") else _safe_indexing(table, rows)


def _match(labels: np.ndarray, refit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's best Jaccard index, and which rows lie in the group that attains it."""
    both, refit = contingency_matrix(labels, refit), np.unique(refit, return_inverse=True)[1]
    jaccard = both / (both.sum(1, keepdims=True) + both.sum(0) - both)
    return jaccard.max(1), jaccard.argmax(1)[labels] == refit
