"""Finding the totals and remarks below a table."""

import numpy as np
import pandas as pd

from fusiontorch._tables import numbers
from fusiontorch._tables.cells import RawCells

_MOST_LINES = 20
_SUMMARY = (
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|totaux|sum|summe|suma|gesamt|итого|合计|合計|mean"
    r"|average|avg|median|mittelwert|moyenne|min|max|minimum|maximum|count|sd|std|st\.? ?dev)[.:]?"
)


def footer_length(body: RawCells) -> int:
    """How many of the last rows are not data."""
    text, count = body.text, 0
    while count < min(_MOST_LINES, len(text) - 2):
        above, last = text.iloc[: -count - 1], text.iloc[-count - 1]
        if not (_is_remark(above, last) or _is_labelled(above, last) or _is_sum(above, last)):
            break
        count += 1
    return count


def _is_remark(above: pd.DataFrame, last: pd.Series) -> bool:
    """One cell of prose, such as a source. An identifier alone is a row with gaps."""
    cells = last[last != ""]
    if len(cells) != 1 or len(last) == 1 or numbers.resembles_number(cells)[0]:
        return False
    column = above[cells.index[0]].iloc[:100]
    if numbers.is_missing(cells)[0] or (column == cells.iloc[0]).any():
        return False
    lengths = column.str.len()
    alike = lengths.min() <= len(cells.iloc[0]) <= lengths.max() + 1 and cells.iloc[0][0].isalnum()
    return not alike or numbers.resembles_number(column).mean() > 0.5


def _is_labelled(above: pd.DataFrame, last: pd.Series) -> bool:
    """It opens with a word such as "Total" that is not one of its column's categories."""
    label = last[last != ""].iloc[:1].str.lower()
    if not numbers.matches(label, _SUMMARY).any():
        return False
    column = above[label.index[0]]
    if label.iloc[0] == "max" and numbers.resembles_number(column.iloc[:100]).mean() < 0.5:
        return any(numbers.matches(column.iloc[-3:].str.lower(), _SUMMARY))  # or it is a name
    return not (column.str.lower() == label.iloc[0]).any()


def _is_sum(above: pd.DataFrame, last: pd.Series) -> bool:
    """All its numbers are their columns' sums."""
    totals = numbers.bare(last[numbers.resembles_number(last)])
    if len(above) < 5 or totals.empty:
        return False
    beyond_chance = False
    for column in totals.index:
        digits, total = numbers.bare(above[column]), totals.loc[[column]]
        mark = min(numbers.marks(digits.iloc[:1000]) or {"."})
        values, value = (numbers.parse(d[numbers.fits(d, mark)], mark) for d in (digits, total))
        if not np.isclose(value, values.sum(), 1e-4).any():
            return False
        beyond_chance |= abs(value[0]) > 2 * np.abs(values).max(initial=0)
    return beyond_chance
