"""A regression's estimates in plain words."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._report.coefficients import EVERY_GROUP, term_columns
from fusiontorch._support.transforms import as_call
from fusiontorch._support.words import listed, number

_MOST_TERMS = 3


def on_differences(table: pd.DataFrame, family: str, centre: np.ndarray, never: bool) -> list[str]:
    """How the groups differ, for one response. `centre` has the means of their own terms."""
    own, response = table[table["group"] != EVERY_GROUP], table["response"].iloc[0]
    if own["group"].nunique() == 1:
        return []
    # A group that never has an event has no coefficients, so the next is the baseline.
    own = own[own["group"] != "0"] if never else own
    opening, base = [f"In group 0, {response} is always 0."] * never, int(never)
    first, *others = own["estimate"].to_numpy().reshape(-1, len(centre)) @ centre
    parts = [
        f"{_change(level - first, family)} in group {k}" for k, level in enumerate(others, base + 1)
    ]
    slopes = own[own["group"].duplicated()]
    where = " at average covariates" if len(slopes) else " at the same covariates"
    where = where if len(table) > len(others) + 1 else ""
    compared = f"Compared with group {base}{where}, {_subject(response, family)} {listed(parts)}."
    sentences = opening + [compared] * bool(parts)
    bent = _bent(table["term"])[0]
    for term in [term for term in slopes["term"].unique() if term not in bent][:_MOST_TERMS]:
        lines = slopes[slopes["term"] == term]
        step, values = _step(lines.iloc[0]), lines["estimate"]
        parts = [f"{_change(value, family)} in group {k}" for k, value in enumerate(values, base)]
        sentences.append(f"{step}, {_subject(response, family)} {listed(parts)}.")
    return sentences


def on_slopes(
    table: pd.DataFrame,
    family: str,
    plain: dict[str, tuple[float, float]],
    misfitted: set[str],
    together: Callable[[list[str]], list[list[str]]],
) -> list[str]:
    """The clearest effects that all the rows share.

    `plain` has the slopes of least squares without groups, and their errors. A `misfitted`
    column matters in a way that its slope does not catch, so a slope of 0 says nothing of it.
    `together` finds the sets that have a link, among columns whose terms have none.
    """
    several = "1" in set(table["group"])
    shared = table[table["group"] == EVERY_GROUP] if several else table.iloc[1:]
    bent, own = _bent(table["term"])
    clear = shared[(shared["p_value"] < 0.05) & ~shared["term"].isin(bent)]
    order = (clear["estimate"] / clear["std_error"]).abs().sort_values(ascending=False).index
    sentences, turned = [], []
    for rank, (_, row) in enumerate(clear.loc[order].iterrows()):
        slope, error = ({} if row["moved"] else plain).get(row["term"], (row["estimate"], 0.0))
        turned += [row["term"]] * bool(slope * row["estimate"] < 0 and abs(slope) > 2 * error)
        gap = abs(slope - row["estimate"])
        far = not several and gap > max(abs(row["estimate"]) / 5, 2 * row["std_error"])
        beside = f" Least squares, which follows the mean, gives {_change(slope, family)}."
        sentences += [_on_slope(row, family, several) + beside * bool(far)] * (rank < _MOST_TERMS)
    columns = term_columns(shared)
    named = columns.loc[order]
    if more := [n for n in named.unique() if n not in set(named[:_MOST_TERMS])]:
        sentences.append(f"The table of coefficients also has clear links with {listed(more)}.")
    if several and turned:
        sentences.append(f"Ignoring the groups reverses the direction for {listed(turned)}.")
    elif turned:
        sentences.append(
            f"Least squares gives the opposite sign for {listed(turned)}, so do not rely on that."
        )
    unclear = (shared["p_value"] >= 0.05) & ~shared["term"].isin(bent | misfitted)
    unclear &= ~columns.isin(misfitted)
    idle = [name for name in columns.unique() if unclear[columns == name].all()]
    sentences += map(_on_joint_link, joint := together(idle))
    idle = [name for name in idle if not any(name in names for names in joint)]
    if idle and (own or joint or not clear.empty):
        given = "the other columns" + " and the group" * several
        sentences.append(f"Given {given}, no clear link was found for {listed(idle)}.")
    if own:
        sentences.append(
            f"The effect of {listed(own)} has several terms, so no one slope describes it."
        )
    elif shared["p_value"].notna().any() and clear.empty and not (misfitted or joint):
        where = table["response"].iloc[0] + " within the groups" * several
        sentences.append(f"No shared covariate has a clear link with {where}.")
    return sentences


def _on_joint_link(names: list[str]) -> str:
    if len(names) == 1:
        return f"The levels of {names[0]} differ, although none clearly from the first."
    return (
        f"Together, {listed(names)} have a clear link. They overlap, so the data cannot tell "
        "which of them carries it."
    )


def _bent(terms: pd.Series) -> tuple[set[str], list[str]]:
    """The terms that cannot change alone, and the columns that they share."""
    factors = {term: _straight(term).split(":") for term in terms}
    columns = {term: [name.partition("[")[0] for name in own] for term, own in factors.items()}
    alone = {columns[term][0] for term, own in factors.items() if own == [term]}
    within = (name for term, own in factors.items() if own != [term] for name in columns[term])
    shared = [name for name in dict.fromkeys(within) if name in alone]
    return {term for term, own in columns.items() if set(own) & set(shared)}, shared


def _straight(term: str) -> str:
    """The column that a square or a spline bends; any other term is itself."""
    call = as_call(term)
    return call.argument if call and call.function in ("square", "spline") else term


def _on_slope(row: Any, family: str, several: bool) -> str:
    ends = row["low"], row["high"]
    low, high = [_ratio(end, row["estimate"]) for end in ends]
    if family == "gaussian":
        low, high = map(number, sorted(map(abs, ends)))
    return (
        f"{_step(row)}, {_subject(row['response'], family)} "
        f"{_change(row['estimate'], family)}{' within each group' * several} "
        f"(95% interval {low} to {high})."
    )


def _step(row: pd.Series) -> str:
    term, other = row["term"], f" rather than {row['against']}" * bool(row["against"])
    if row["flag"]:
        return f"Where {term} is 1 rather than 0"
    name, bracket, level = term.partition("[")
    indicator = bracket and level.endswith("]") and not name.endswith(" ")
    return f"Where {name} is {level[:-1]}{other}" if indicator else f"For each unit more of {term}"


def _subject(response: str, family: str) -> str:
    return f"the odds of {response} are" if family == "logistic" else f"{response} is"


def _change(value: float, family: str) -> str:
    if not np.isfinite(value):
        return "undetermined"
    if family == "gaussian":
        return f"{number(abs(value))} {'higher' if value >= 0 else 'lower'}"
    return f"{_ratio(value, value)} times as high"


def _ratio(log: float, estimate: float) -> str:
    """With digits enough to tell the estimate's ratio from 1."""
    digits = int(np.clip(2 - np.floor(np.log10(abs(estimate) or 1)), 3, 12))
    return number(np.exp(log), digits) if abs(log) < 20 else f"exp({number(log)})"
