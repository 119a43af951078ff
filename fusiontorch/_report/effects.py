"""A regression's estimates in plain words."""

from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._report.coefficients import EVERY_GROUP
from fusiontorch._report.words import listed, number

_MOST_TERMS = 3


def on_differences(table: pd.DataFrame, family: str) -> list[str]:
    """How the groups differ, for one response."""
    own, response = table[table["group"] != EVERY_GROUP], table["response"].iloc[0]
    if own["group"].nunique() == 1:
        return []
    if own["group"].is_unique:
        gaps = own["estimate"].iloc[1:] - own["estimate"].iloc[0]
        parts = [f"{_change(gap, family)} in group {k}" for k, gap in enumerate(gaps, 1)]
        like = (
            "rows of group 0 that have the same covariates" if len(own) < len(table) else "group 0"
        )
        return [f"Compared with {like}, {_subject(response, family)} {listed(parts)}."]
    slopes = own[own["group"].duplicated()]
    sentences = []
    for term in slopes["term"].unique()[:_MOST_TERMS]:
        values = slopes.loc[slopes["term"] == term, "estimate"]
        parts = [f"{_change(value, family)} in group {k}" for k, value in enumerate(values)]
        sentences.append(f"{_step(term)}, {_subject(response, family)} {listed(parts)}.")
    return sentences


def on_slopes(table: pd.DataFrame, family: str, pooled: dict[str, float]) -> list[str]:
    """The clearest effects that all the rows share. `pooled` has the slopes without groups."""
    several = "1" in set(table["group"])
    shared = table[table["group"] == EVERY_GROUP] if several else table.iloc[1:]
    clear = shared[shared["p_value"] < 0.05]
    order = (clear["estimate"] / clear["std_error"]).abs().sort_values(ascending=False).index
    sentences = [_on_slope(row, family, several) for _, row in clear.loc[order].iterrows()]
    sentences = sentences[:_MOST_TERMS]
    turned = [r.term for r in clear.itertuples() if r.estimate * pooled.get(r.term, 0) < 0]
    if several and turned:
        sentences.append(f"Ignoring the groups reverses the direction for {listed(turned)}.")
    if len(shared) and clear.empty:
        sentences.append(f"No shared covariate has a clear link with {table['response'].iloc[0]}.")
    return sentences


def _on_slope(row: Any, family: str, several: bool) -> str:
    ends = np.array([row["low"], row["high"]])
    digits = 3 if family == "gaussian" else _digits(row["estimate"])
    ends = np.sort(np.abs(ends)) if family == "gaussian" else _ratio(ends)
    return (
        f"{_step(row['term'])}, {_subject(row['response'], family)} "
        f"{_change(row['estimate'], family)}{' within each group' * several} "
        f"(95% interval {number(ends[0], digits)} to {number(ends[1], digits)})."
    )


def _step(term: str) -> str:
    name, bracket, level = term.partition("[")
    indicator = bracket and level.endswith("]") and not name.endswith(" ")
    return f"Where {name} is {level[:-1]}" if indicator else f"For each unit more of {term}"


def _subject(response: str, family: str) -> str:
    return f"the odds of {response} are" if family == "logistic" else f"{response} is"


def _change(value: float, family: str) -> str:
    if not np.isfinite(value):
        return "undetermined"
    if family == "gaussian":
        return f"{number(abs(value))} {'higher' if value >= 0 else 'lower'}"
    return f"{number(_ratio(value), _digits(value))} times as high"


def _digits(log: float) -> int:
    """Enough to tell the ratio from 1."""
    return int(np.clip(2 - np.floor(np.log10(abs(log) or 1)), 3, 12))


def _ratio(log: Any) -> Any:
    return np.exp(np.clip(log, -700, 700))
