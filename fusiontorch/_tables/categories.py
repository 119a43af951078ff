"""Text as categories, and a yes or no as 1 or 0."""

from collections.abc import Sequence

import pandas as pd

from fusiontorch._tables.header import folded, normalised

_YES = {"yes", "y", "true", "t", "ja", "oui", "si", "sí", "sim", "wahr", "vrai", "да"}
_NO = {"no", "n", "false", "f", "nein", "nee", "non", "não", "falsch", "faux", "нет"}


def of_text(cells: pd.Series, keep_case: bool) -> pd.Series:
    """Spellings that differ only in letter case become the commonest of them."""
    key = normalised if keep_case else folded
    spellings: dict[str, str] = {}
    counts = cells.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    names = {cell: spellings.setdefault(key(cell), normalised(cell)) for cell in counts.index}
    levels = [spellings[k] for k in sorted(spellings)]
    return cells.map(names).astype(pd.CategoricalDtype(levels))


def of_numbers(values: pd.Series) -> pd.Series:
    """In the numbers' order. 2 and 2.0 are both "2", as they are to the estimators."""
    coded = values.astype("category")
    return coded.cat.rename_categories(lambda v: str(int(v) if v.is_integer() else float(v)))


def respelt(column: pd.Series, levels: Sequence[str]) -> pd.Series:
    """In the spelling of known levels. Other categories stay as they are."""
    known = {folded(level): level for level in levels}
    names = {c: c if c in levels else known.get(folded(c), c) for c in column.cat.categories}
    return column.map(names).astype("category")


def yes_or_no(column: pd.Series) -> pd.Series | None:
    """As 1 and 0, if every category is a word for one of them."""
    answers = {level: folded(level) for level in column.cat.categories}
    if not set(answers.values()) <= _YES | _NO:
        return None
    return column.map({level: word in _YES for level, word in answers.items()}).astype(float)
