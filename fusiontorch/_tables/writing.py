"""Tables as CSV that a spreadsheet opens as data."""

import codecs

import pandas as pd

from fusiontorch._tables import numbers
from fusiontorch._tables.cells import TEXT
from fusiontorch._tables.header import unique_names
from fusiontorch._tables.table import FileTable

FORMULA = r"\s*[-=+@＝＋－＠].*"


def as_csv(frame: pd.DataFrame) -> bytes:
    """UTF-8, marked as such if Excel would otherwise misread it. No text is a formula."""
    safe = pd.DataFrame({c: _defused(column) for c, (_, column) in enumerate(frame.items())})
    safe.columns = _defused(pd.Series(frame.columns, dtype=TEXT))
    data = safe.to_csv(index=False, lineterminator="\n").encode()
    return data if data.isascii() else codecs.BOM_UTF8 + data


def with_results(table: FileTable, results: pd.DataFrame) -> pd.DataFrame:
    """All the table's rows in their order, with results beside those that have any."""
    own = {name: _plainly_spelt(table, name) for name in table.names}
    # The results keep their names, so that a script can rely on them.
    names = unique_names([*results.columns, *own])[results.shape[1] :]
    with_gaps = {"i": "Int64", "b": "boolean"}
    added = results.astype(
        {c: with_gaps.get(kind.kind, kind) for c, kind in results.dtypes.items()}
    )
    added = added.reindex(table.text.index)
    return pd.concat([pd.DataFrame(own).set_axis(names, axis=1), added], axis=1)


def _plainly_spelt(table: FileTable, name: str) -> pd.Series:
    """Numbers get a decimal point and no thousands, as the results have."""
    cells = table.text[name]
    if numbers.are_plain(cells):
        return cells
    plain = numbers.matches(cells, numbers.PLAIN_NUMBER)
    with table.in_passing():
        if table.holds_numbers(name):
            values = table.numbers(name)
            same = plain.copy()
            same[plain] = numbers.parse(cells[plain], ".") == values[plain]
            changed = values[~same & values.notna()].astype(TEXT).str.removesuffix(".0")
            cells = cells.mask(~same & values.notna(), changed).mask(~plain & values.isna(), "")
    return cells


def _defused(column: pd.Series) -> pd.Series:
    """An apostrophe in front makes a spreadsheet show the cell as text."""
    if column.dtype.kind in "biuf":
        return column
    cells = column.astype(TEXT).fillna("")
    risky = numbers.matches(cells, f"(?s){FORMULA}") & ~numbers.matches(cells, numbers.PLAIN_NUMBER)
    return cells.mask(risky, "'" + cells) if risky.any() else cells
