"""Which of the columns that a fit did not use go with its groups."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from fusiontorch._support.words import listed, number
from fusiontorch._tables import FileTable
from fusiontorch._tuning import HANDFUL, SURE

_MOST_COLUMNS, _MOST_NAMED = 200, 3
_LEAST_SHARE = 0.15  # of the variation; in a large table a far fainter link is certain, but no news


class Companion(NamedTuple):
    """A column, and how it goes with the groups."""

    name: str
    share: float  # of the variation that it has in common with them
    pvalue: float
    right: float  # the share of rows whose group it tells, if it is a category
    words: str


def companions(table: FileTable, unused: list[str], groups: pd.Series) -> list[Companion]:
    """The clearest first. `groups` is indexed by the file's lines."""
    found = []
    for name in unused[:_MOST_COLUMNS]:
        with table.in_passing():
            column = table.values(name).loc[groups.index].dropna()
            few = column.nunique() <= (2 if column.dtype != "category" else len(column) / 4)
            own = groups.loc[column.index]
            if len(column) >= HANDFUL and column.nunique() > 1 < own.nunique():
                if few:
                    found.append(_of_category(name, column, own))
                elif column.dtype != "category":
                    found.append(_of_numbers(name, column, own))
    clear = (c for c in found if c.share >= _LEAST_SHARE and c.pvalue < 0.01 / len(found))
    return sorted(clear, key=lambda c: (c.right < SURE, -c.share))[:_MOST_NAMED]


def on_companions(found: list[Companion]) -> list[str]:
    """A sentence for each."""
    return [
        f"The groups match the unused column {c.name}, which tells the group of "
        f"{np.floor(100 * c.right):.0f}% of the rows{c.words}."
        if c.right >= SURE
        else f"The groups go with the unused column {c.name}{c.words}."
        for c in found
    ]


def _of_category(name: str, column: pd.Series, groups: pd.Series) -> Companion:
    """By Cramér's V², less what chance gives it."""
    table = pd.crosstab(column, groups)
    counts, n = table.to_numpy(float), len(column)
    statistic, pvalue, free, _ = stats.chi2_contingency(counts, correction=False)
    share = (statistic - free) / (n * (min(counts.shape) - 1))
    # Where one group has nearly all the rows, any column would tell the group of most.
    right = counts.max(1).sum() / n * (share > 0.5)
    levels = [f"{name} = {number(v)}" if isinstance(v, float) else str(v) for v in table.idxmax()]
    parts = zip(table, levels, counts.max(0) / counts.sum(0), strict=True)
    words = listed([f"group {k} is {part:.0%} {level}" for k, level, part in parts])
    shown = max(counts.shape) <= HANDFUL // 2 + 1
    return Companion(name, share, pvalue, right, f": {words}" * shown)


def _of_numbers(name: str, column: pd.Series, groups: pd.Series) -> Companion:
    """By the variance of its ranks, which outliers cannot sway."""
    ranks, medians = column.rank(), column.groupby(groups).median()
    share = ranks.groupby(groups).transform("mean").var() / ranks.var()
    pvalue = special.chdtrc(len(medians) - 1, (len(column) - 1) * share)
    words = listed([f"{number(value, 4)} in group {k}" for k, value in medians.items()])
    return Companion(name, share, pvalue, 0.0, f": its median is {words}")
