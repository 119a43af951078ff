"""The level that a sentence compares a category with."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

_BAND = r"(?i)(?P<below><=?|≤|under )?[>≥=\[( ]*(?:over )?(?P<edge>\d+(?:\.\d+)?)"


def with_baselines(model: Any, table: pd.DataFrame, covariance: np.ndarray | None) -> pd.DataFrame:
    """The estimates, with the level that each is `against`, and whether that has `moved`.

    The model's own is the first in the alphabet. For bands such as <25, 25-29 and >35, that is
    seldom the lowest, which is the one that a reader expects.
    """
    columns = model._layout.columns
    table = table.assign(against="", moved=False)
    for column, levels in columns.levels.items():
        terms = [f"{columns.names[column]}[{level}]" for level in levels]
        own = np.flatnonzero(table["term"].isin(terms))
        table.loc[own, "against"] = levels[0]
        once_each = table["term"][own].tolist() == terms[1:]
        if not once_each or covariance is None or not (lowest := _lowest_band(levels)):
            continue
        contrasts = np.eye(len(own))
        contrasts[:, lowest - 1] = -1  # the lowest band's line now holds the first level
        estimates = contrasts @ table["estimate"].to_numpy()[own]
        errors = np.sqrt(np.diag(contrasts @ covariance[np.ix_(own, own)] @ contrasts.T))
        reach = ((table["high"] - table["estimate"]) / table["std_error"])[own] * errors
        figures = [estimates, errors, estimates - reach, estimates + reach]
        figures.append(2 * special.ndtr(-abs(estimates) / errors))
        table.loc[own, ["estimate", "std_error", "low", "high", "p_value"]] = np.transpose(figures)
        table.loc[own, ["against", "moved"]] = levels[lowest], True
        table.loc[own[lowest - 1], "term"] = terms[0]
    return table


def _lowest_band(levels: Sequence[str]) -> int:
    """Its position; 0 unless every level begins with a number or a bound."""
    found = [band for level in levels if (band := re.match(_BAND, level))]
    if len(found) < len(levels):
        return 0
    return min(range(len(found)), key=lambda k: (float(found[k]["edge"]), not found[k]["below"]))
