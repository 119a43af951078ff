"""Turning a table's columns into terms: numbers stay, and categories become indicators."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch

from fusiontorch._state.stored import by_fields
from fusiontorch._support import checks
from fusiontorch._support.messages import message


@dataclass(frozen=True)
class Columns:
    """The columns of X, as they were when the model was fitted."""

    names: list[str]
    levels: dict[int, list[str]]  # of each categorical column; the first is its baseline
    argument: str = "X"  # what messages call the table
    named: bool = False  # whether the names are the user's
    gaps: bool = False  # whether a cell may be missing; its terms are then NaN

    @classmethod
    def of(
        cls, table: Any, categorical: Any = None, argument: str = "X", gaps: bool = False
    ) -> Self:
        """A data frame's text and categories are categorical, and so are the columns listed."""
        width = width_of(table, argument)
        names = checks.column_names(table) or [f"x{c}" for c in range(width)]
        labels = list(getattr(table, "columns", []))
        if len({isinstance(label, str) for label in labels}) > 1:
            raise ValueError(
                f"{argument} mixes text and other column names. Use .rename(columns=str)."
            )
        listed = cls(names, {}).find("categorical", categorical)
        if not listed and not hasattr(table, "iloc"):
            return cls(names, {}, argument, gaps=gaps)
        columns = {c: column for c, (_, column) in enumerate(_as_frame(table).items())}
        places = [_place(name, argument) for name in names]
        chosen = [c for c in columns if c in listed or _is_categorical(places[c], columns[c])]
        seen = {c: columns[c].dropna() if gaps else columns[c] for c in chosen}
        levels = {c: _levels(places[c], seen[c], c in listed) for c in chosen}
        return cls(names, levels, argument, bool(labels), gaps)

    @property
    def terms(self) -> list[str]:
        """The name of each encoded column."""
        return [
            name if level is None else f"{name}[{level}]"
            for c, name in enumerate(self.names)
            for level in self._indicated(c)
        ]

    @property
    def sources(self) -> np.ndarray:
        """The column from which each term comes."""
        return np.array([c for c in range(len(self.names)) for _ in self._indicated(c)], dtype=int)

    def find(self, argument: str, wanted: Any) -> list[int]:
        """The positions of columns given as names, positions, a mask or "all"."""
        if wanted is None:
            return []
        if isinstance(wanted, str) and wanted == "all" and wanted not in self.names:
            return list(range(len(self.names)))
        wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
        items = list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
        if len(items) == len(self.names) and all(isinstance(i, bool | np.bool_) for i in items):
            return np.flatnonzero(items).tolist()
        return sorted({self._position(argument, item) for item in items})

    def encode(self, table: Any) -> np.ndarray:
        """The terms, (n, terms) in float64. The table must have the model's number of columns."""
        if not self.levels:
            return checks.as_tensor(self.argument, table, self.gaps).double().numpy(force=True)
        frame, blocks = _as_frame(table), []
        for c, name in enumerate(self.names):
            if c not in self.levels:
                column = frame.iloc[:, [c]].set_axis([name], axis=1)
                blocks.append(checks.as_tensor(self.argument, column, self.gaps).numpy())
                continue
            place = _place(name, self.argument)
            seen = frame.iloc[:, c].notna().to_numpy() | (not self.gaps)
            values = _as_text(place, frame.iloc[seen, c])
            if unseen := sorted(set(values.tolist()) - set(self.levels[c])):
                raise ValueError(
                    f"Column {place} has the category {unseen[0]!r}, which the model has not "
                    f"seen. It knows {', '.join(map(repr, self.levels[c]))}."
                )
            blocks.append(np.full((len(seen), len(self.levels[c][1:])), np.nan))
            blocks[-1][seen] = values[:, None] == np.array(self.levels[c][1:], dtype=str)
        return np.column_stack(blocks).astype(np.float64)

    def _indicated(self, column: int) -> Sequence[str | None]:
        return self.levels[column][1:] if column in self.levels else [None]

    def _position(self, argument: str, item: Any) -> int:
        count = len(self.names)
        if (
            isinstance(item, Integral)
            and not isinstance(item, bool)
            and -count <= int(item) < count
        ):
            if str(item) in self.names and self.names[int(item)] != str(item):
                raise ValueError(
                    f"{argument} has {item}, which is one column's position and another's name. "
                    f"For the name, pass '{item}'."
                )
            return int(item) % count
        if isinstance(item, str) and self.names.count(item) == 1:
            return self.names.index(item)
        close = get_close_matches(str(item), [name for name in self.names if name != item], 1)
        raise ValueError(
            f"{argument} must list columns of X, by a unique name or by a position from 0 to "
            f"{count - 1}; got {item!r}.{f' Did you mean {close[0]!r}?' if close else ''}"
        )


COLUMNS = by_fields(Columns, "names", "levels", "argument", "named", "gaps")


def width_of(table: Any, argument: str = "X") -> int:
    """The number of columns of X, which must be a dense table."""
    if hasattr(table, "toarray") or table is None:
        raise TypeError(f"{argument} must be a dense table, not sparse or None; try .toarray().")
    table = table if hasattr(table, "shape") else np.asarray(table, dtype=object)
    if len(table.shape) != 2:
        raise ValueError(
            f"{argument} must have one row per observation and one column per variable, got shape "
            f"{tuple(table.shape)}. Reshape your data: for one variable, pass df[['name']] or "
            "x.reshape(-1, 1)."
        )
    return table.shape[1]


def _place(name: str, argument: str) -> str:
    return message("column", f"{{name!r}}< of {argument}>", name=name)


def _as_frame(table: Any) -> Any:
    import pandas as pd

    return pd.DataFrame(table.numpy(force=True) if isinstance(table, torch.Tensor) else table)


def _is_categorical(place: str, column: Any) -> bool:
    """Text is, unless it is all numbers. Numbers with a few stray words are a mistake."""
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind not in "OSUT":
        return False
    words = pd.to_numeric(column, errors="coerce").isna() & column.notna()
    if 0 < words.sum() < 0.5 * column.count():
        row = int(words.to_numpy().argmax())
        text = (
            "Column {place} holds numbers, but <row> {row} has {cell!r}. Correct it, or list the "
            "column in <categorical>."
        )
        raise ValueError(message("stray word", text, place=place, row=row, cell=column.iloc[row]))
    return bool(words.any())


def _levels(place: str, column: Any, listed: bool) -> list[str]:
    """In the order of a pandas category, and otherwise sorted."""
    _as_text(place, column)
    distinct = column.drop_duplicates()
    mixed = len({isinstance(value, str) for value in distinct}) > 1
    levels = _as_text(
        place, distinct.astype(str).sort_values() if mixed else distinct.sort_values()
    )
    if len(levels) > max(2, len(column) / 2) and not listed:
        text = (
            f"Column {{place}} has {len(levels)} categories in {len(column)} rows, so it looks "
            "like an identifier. Drop it."
        )
        raise ValueError(message("identifier", text, place=place))
    return list(dict.fromkeys(levels.tolist()))


def _as_text(place: str, column: Any) -> np.ndarray:
    """Each value's name. 2 and 2.0 are one category."""
    if column.isna().any():
        raise ValueError(
            f"There is a missing value at row {column.isna().to_numpy().argmax()}, column "
            f"{place}. Drop those rows, or give them a category of their own."
        )
    whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in column.tolist())
    return np.array([str(value) for value in whole], dtype=str)
