"""A slope that differs between the levels of a category, which no hidden group need show."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fusiontorch._data.rows import Rows
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families import SkewedT
from fusiontorch._support.transforms import is_bend

_LEVEL = 0.01  # for all the pairs together
_MOST_PRODUCTS = 200  # beyond them the test takes long, and has little power left


def clearest_interaction(model: Any, X: pd.DataFrame, data: Rows) -> tuple[str, str] | None:
    """The measured column and the category whose product a fit of one group clearly lacks."""
    fit = model._fit
    if model.n_groups_ > 1 or data.y.shape[1] > 1 or fit.scaling.structure.size:
        return None
    if fit.model.mixture.form.family is SkewedT and data.censoring.any():
        return None  # that noise is tested by its residuals, and a bound has none
    plain = X[[name for name in X if ":" not in name and not is_bend(name)]]
    counts = plain.nunique()
    kinds = [name for name in plain if plain[name].dtype == "category" or counts[name] == 2]
    measured = [name for name in plain if name not in kinds]
    if not 0 < len(measured) * (counts[kinds] - 1).sum() <= _MOST_PRODUCTS:
        return None
    test, pvalues = _ScoreTest(Expectation(fit.model.mixture, fit.standard(data))), {}
    for kind in kinds:
        levels = pd.get_dummies(X[kind], drop_first=True, dtype=float).to_numpy().T
        levels = levels - levels.mean(1, keepdims=True)
        for name in measured:
            pvalues[name, kind] = test.pvalue(levels * (X[name] - X[name].mean()).to_numpy())
    pair = min(pvalues, key=pvalues.__getitem__)
    return pair if pvalues[pair] * len(pvalues) < _LEVEL else None


class _ScoreTest:
    """Of further terms. Its variance is that of the units' own scores, so any noise will do."""

    def __init__(self, here: Expectation) -> None:
        slope, curvature = here.law.slope[0, 0], here.law.curvature[0, 0]
        if here.form.family is SkewedT:  # a few rows at its sharp edge would hold all the variance
            slope, curvature = here.law.deviation[0, 0], 1.0
        self.rows, self.root = here.rows, np.sqrt(np.broadcast_to(curvature, slope.shape)) + 1e-100
        self.basis = np.linalg.qr(self.root[:, None] * here.rows.design)[0]
        self.residuals = self._beyond_the_model(slope / self.root)

    def _beyond_the_model(self, values: np.ndarray) -> np.ndarray:
        return values - values @ self.basis @ self.basis.T

    def pvalue(self, terms: np.ndarray) -> float:
        """`terms` is (m, n). Those that the model already has count for nothing."""
        terms = terms * self.root
        left = self._beyond_the_model(terms)
        new = np.linalg.norm(left, axis=1) > 1e-6 * np.linalg.norm(terms, axis=1)
        if not new.any():
            return 1.0
        scores = self.rows.unit_sums(left[new] * self.residuals)
        total = scores.sum(1)
        return float(special.chdtrc(new.sum(), total @ np.linalg.pinv(scores @ scores.T) @ total))
