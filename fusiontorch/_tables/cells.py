"""A file's cells as text, before any of them has a meaning."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, types

TEXT = pd.StringDtype("pyarrow")

# Terminal colours, control characters, zero-width spaces and stray byte-order marks.
_INVISIBLE = r"\x1b\[[0-9;]*m|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\x{200b}\x{feff}]"


@dataclass(frozen=True)
class Reading:
    """What the user has said about a file. None is found from the file itself."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_row: int | None = None  # counted from 1; 0 if there is no header
    names: tuple[str, ...] = ()  # in place of the header's
    missing: tuple[str, ...] = ()  # besides the usual markers
    not_missing: tuple[str, ...] = ()  # usual markers that are categories
    keep_case: bool = False
    expected: tuple[str, ...] = ()  # names that the header should have


@dataclass(frozen=True)
class RawCells:
    """`text` is indexed by the file's line numbers, and an empty cell is ""."""

    text: pd.DataFrame
    exact: np.ndarray  # (rows, columns): the cells that were stored as numbers, not spelt
    widths: np.ndarray  # (rows,): the fields on each line
    separator: str | None = None  # of a text file

    @classmethod
    def of(
        cls,
        columns: list[pa.Array],
        lines: np.ndarray,
        exact: np.ndarray | bool = False,
        widths: np.ndarray | None = None,
        separator: str | None = None,
    ) -> Self:
        """From columns of strings, without invisible characters and outer spaces."""
        trimmed = {c: pd.array(_trimmed(column), dtype=TEXT) for c, column in enumerate(columns)}
        text = pd.DataFrame(trimmed, index=lines)
        widths = np.full(len(text), len(columns)) if widths is None else widths
        return cls(text, np.broadcast_to(exact, text.shape), widths, separator)

    @classmethod
    def of_typed(cls, columns: list[pa.Array]) -> Self:
        """From columns that know their types. Their rows are counted from 1."""
        numeric = (types.is_integer, types.is_floating, types.is_decimal)
        exact = np.array([any(test(c.type) for test in numeric) for c in columns], bool)
        lines = 1 + np.arange(len(columns[0]) if columns else 0)
        return cls.of(list(map(_spelt, columns)), lines, exact)

    @property
    def filled(self) -> np.ndarray:
        """Which cells are not empty, (rows, columns)."""
        return (self.text != "").to_numpy(bool)

    def rows(self, which: np.ndarray | slice) -> Self:
        """The rows that a mask or a slice picks."""
        text = self.text.iloc[which]
        return replace(self, text=text, exact=self.exact[which], widths=self.widths[which])

    def columns(self, which: np.ndarray) -> Self:
        """The columns that a mask picks."""
        return replace(self, text=self.text.loc[:, which], exact=self.exact[:, which])


def _spelt(column: pa.Array) -> pa.Array:
    """Arrow spells a number with the fewest digits that give it back."""
    try:
        return column.cast(pa.large_string())
    except pa.ArrowException:  # lists, records and bytes
        return pa.array([None if v is None else str(v) for v in column.to_pylist()], pa.string())


def _trimmed(column: pa.Array) -> pa.Array:
    column = compute.replace_substring_regex(column.fill_null(""), _INVISIBLE, "")
    return compute.utf8_trim_whitespace(column)
