"""Which variables tell groups apart (Zhang, Wang and Zhu, 2019, section 5)."""

import math
from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._estimators.columns import Columns
from fusiontorch._mixture.gate import log_shares, most_related, newton_step
from fusiontorch._tuning import MAX_ITER


def describe(labels: np.ndarray, variables: Any) -> pd.DataFrame:
    """One line for each term of `variables`; see `describe_groups`."""
    columns = Columns.of(variables, argument="variables")
    x, count = columns.encode(variables), labels.max() + 1
    if len(x) != len(labels):
        raise ValueError(f"The model was fitted to {len(labels)} rows, but variables has {len(x)}.")
    members = np.eye(count)[labels].T  # (K, n)
    means = members @ x / members.sum(1, keepdims=True)
    scale = np.where(np.ptp(x, 0), x.std(0), 1.0)
    table = pd.DataFrame(means.T, columns.terms, [f"mean, group {k}" for k in range(count)])
    table["between groups"] = np.square((means - x.mean(0)) / scale).T @ members.mean(1)
    chosen, gate = (
        _stepwise((x - x.mean(0)) / scale, members) if count > 1 else ((), np.zeros((1, 1)))
    )
    table["selected"] = np.isin(np.arange(x.shape[1]), chosen)
    slopes = np.zeros((count, x.shape[1]))
    slopes[:, list(chosen)] = gate[:, 1:]
    for k in range(1, count):
        table[f"log-odds, group {k}"] = slopes[k] / scale
    return table.sort_values(["selected", "between groups"], ascending=False)


def _stepwise(x: np.ndarray, members: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """Add the column that a score test favours, or drop one, for as long as the BIC falls."""
    chosen, weight = tuple[int, ...](), np.ones(len(x))
    score, gate = _logistic(x[:, chosen], members)
    while True:
        options = [chosen[:i] + chosen[i + 1 :] for i in range(len(chosen) - 1)]
        surprise = members - np.exp(log_shares(gate, _terms(x[:, chosen])))
        # A column is new only in what the chosen ones leave of it.
        fresh = x - x[:, chosen] @ np.linalg.lstsq(x[:, chosen], x)[0]
        fresh *= fresh.std(0) > 1e-6
        if (column := most_related(fresh.T, weight, surprise, needed=1.0)) is not None:
            options.append((*chosen, column))
        fits = {option: _logistic(x[:, option], members) for option in options}
        best = min(fits, key=lambda option: fits[option][0], default=None)
        if best is None or not fits[best][0] < score:
            return chosen, gate
        chosen, (score, gate) = best, fits[best]


def _logistic(x: np.ndarray, members: np.ndarray) -> tuple[float, np.ndarray]:
    """The BIC and the coefficients of the multinomial logistic regression."""
    gate, terms = np.zeros((len(members), 1 + x.shape[1])), _terms(x)
    for _ in range(MAX_ITER):
        before, gate = gate, newton_step(gate, terms, members)
        if np.abs(gate - before).max() < 1e-8:
            break
    return -2 * (members * log_shares(gate, terms)).sum() + gate[1:].size * math.log(len(x)), gate


def _terms(x: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones(len(x)), x.T])
