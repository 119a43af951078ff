"""A table that has been read. A column gets its meaning only when it is asked for."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from functools import cached_property

import numpy as np
import pandas as pd

from fusiontorch._support.transforms import TRANSFORMS
from fusiontorch._tables import categories, numbers
from fusiontorch._tables.cells import RawCells, Reading
from fusiontorch._tables.header import folded, normalised, unique_names
from fusiontorch._tables.terms import Terms

_SAMPLE_ROWS, _MOST_LISTED = 1000, 30


class FileTable:
    """So an oddity in a column that nobody uses stops nothing.

    Attributes:
        text: the cells under their names, indexed by the file's line numbers.
        notes: what was assumed in reading it.
        terms: the columns that have been worked out from those.
        repeated: the names that the header has more than once.
    """

    def __init__(
        self, cells: RawCells, names: list[str], reading: Reading, notes: list[str]
    ) -> None:
        self.repeated = {name for name, n in Counter(map(normalised, names)).items() if n > 1}
        names = unique_names(names)
        self.text, self.names, self.notes = cells.text.set_axis(names, axis=1), names, notes
        self._exact = dict(zip(names, cells.exact.T, strict=True))
        self._cells, self._reading = cells, reading
        self.terms = Terms(self)

    def with_columns(self, mask: np.ndarray, names: list[str]) -> "FileTable":
        """The table of some of its columns, under these names."""
        return FileTable(self._cells.columns(mask), names, self._reading, self.notes)

    def find(self, flag: str, wanted: Iterable[str], terms: bool = False) -> list[str]:
        """The columns in lists such as "age,Dose,7": by name in any letter case, or by number.

        With `terms`, the lists may also have such as log(age).
        """
        found = []
        for pieces in (item.split(",") for item in wanted):
            while pieces:
                # A name may have commas of its own, so the longest run that is one wins.
                runs = range(min(len(pieces), 5), 1, -1)
                size = next((n for n in runs if self.named(",".join(pieces[:n]))), 1)
                name, pieces = ",".join(pieces[:size]), pieces[size:]
                made = self.terms.make(name) if terms and self.named(name) is None else []
                found += made or ([self.one(flag, name, terms)] if name.strip() else [])
        return list(dict.fromkeys(found))

    def named(self, name: str) -> str | None:
        """The column of that name, in any letter case."""
        if normalised(name) in self._exact:
            return normalised(name)
        alike = self._by_folded_name.get(folded(name), [])
        return alike[0] if len(alike) == 1 else None

    def holds_numbers(self, name: str) -> bool:
        """Whether at least half of the column's values are numbers."""
        if name in self.terms.made:
            return True
        cells = self.text[name][~numbers.is_missing(self.text[name], self._reading.missing)]
        some = cells.iloc[:: 1 + len(cells) // _SAMPLE_ROWS]
        return len(some) > 0 and numbers.resembles_number(some).mean() >= 0.5

    def numbers(self, name: str) -> pd.Series:
        """The column in float64, with NaN where it is missing."""
        if name in self.terms.made:
            return self.terms.made[name].values
        cells, exact = self.text[name], self._exact[name]
        present = ~numbers.is_missing(cells, self._reading.missing)
        values = np.full(len(cells), np.nan)
        if exact.any():
            values[present & exact] = numbers.parse(cells[present & exact], ".")
        values[present & ~exact] = self._spelt_numbers(name, cells[present & ~exact])
        self._refuse_any(name, cells[np.isinf(values)], "which is not finite")
        codes = [
            float(code)
            for code in self._reading.missing
            if re.fullmatch(numbers.PLAIN_NUMBER, code)
        ]
        return pd.Series(np.where(np.isin(values, codes), np.nan, values), cells.index, name=name)

    def categories(self, name: str) -> pd.Series:
        """The column as a pandas category."""
        cells = self.text[name]
        present = ~numbers.is_missing(cells, self._reading.missing)
        if self.holds_numbers(name) and numbers.resembles_number(cells[present]).all():
            return categories.of_numbers(self.numbers(name))
        missing = numbers.is_missing(cells, self._reading.missing, numeric=False)
        missing &= ~cells.isin(self._reading.not_missing).to_numpy(bool)
        return categories.of_text(cells.mask(missing), self._reading.keep_case)

    def values(self, name: str) -> pd.Series:
        """Numbers if the column holds them, and otherwise categories."""
        return self.numbers(name) if self.holds_numbers(name) else self.categories(name)

    def note(self, note: str) -> None:
        """Add a note, once."""
        if note not in self.notes:
            self.notes.append(note)

    @contextmanager
    def in_passing(self) -> Iterator[None]:
        """For reading a column that the model does not use, which earns no note and no error."""
        notes = self.notes.copy()
        try:
            with suppress(ValueError):
                yield
        finally:
            self.notes[:] = notes

    def one(self, flag: str, wanted: str, terms: bool = False) -> str:
        """The column with that name or number, or an error with a suggestion."""
        if name := self.named(wanted):
            if name in self.repeated:
                self.note(f"Used the first column called {name!r}. The second is '{name}.1'.")
            return name
        if re.fullmatch(r"\s*[0-9]{1,9}\s*", wanted) and 0 < int(wanted) <= len(self.names):
            return self.names[int(wanted) - 1]
        call = re.fullmatch(r"\s*\w+ ?\((.+)\)\s*", wanted)
        if terms and call and self.named(call[1]):
            raise ValueError(
                f"{flag} names {wanted.strip()!r}, which cannot be made. The transforms are "
                f"{', '.join(f'{name}(x)' for name in TRANSFORMS)} and a:b."
            )
        if terms:  # the fault may lie in one of a term's columns
            parts = re.split(rf"(?i)\b(?:{'|'.join(TRANSFORMS)})\(|\)$|:", wanted)
            wanted = next((part for part in parts if part.strip() and not self.named(part)), wanted)
        if close := get_close_matches(folded(wanted), self._by_folded_name, 1):
            hint = f"Did you mean {self._by_folded_name[close[0]][0]!r}?"
        else:
            more = ", …" * (len(self.names) > _MOST_LISTED)
            hint = f"Its columns are {', '.join(map(repr, self.names[:_MOST_LISTED]))}{more}."
            hint += " If those are not the names, set --header-row, --separator or --encoding."
        raise ValueError(
            f"{flag} names {wanted.strip()!r}, but the file has no such column. {hint}"
        )

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        index: dict[str, list[str]] = {}
        for name in self.names:
            index.setdefault(folded(name), []).append(name)
        return index

    def _spelt_numbers(self, name: str, cells: pd.Series) -> np.ndarray:
        if self._reading.decimal != "," and numbers.are_plain(cells):
            return numbers.parse(cells, ".")
        digits = numbers.bare(cells)
        point, comma = numbers.fits(digits, "."), numbers.fits(digits, ",")
        self._refuse_any(name, cells[~point & ~comma], "which is not a number")
        if point.all() and comma.all():
            mark = self._reading.decimal or self._likelier_mark(name, digits)
        else:
            mark = self._reading.decimal or ("." if point.sum() >= comma.sum() else ",")
            why = f"which is no number if {mark!r} is the decimal mark (--decimal)"
            self._refuse_any(name, cells[~(point if mark == "." else comma)], why)
        values, signs = numbers.parse(digits, mark), numbers.signs_in(cells)
        if len(signs) > 1:
            raise ValueError(f"Column {name!r} mixes {' and '.join(signs)}. Put it in one unit.")
        if signs == ["%"]:
            lacking = ~cells.str.contains("%").to_numpy(bool) & (values != 0)
            self._refuse_any(name, cells[lacking], "which lacks the % of the others")
            self.note(f"Read the percentages of {name!r} as fractions: 50% is 0.5.")
            return values / 100
        return values

    def _likelier_mark(self, name: str, digits: pd.Series) -> str:
        """For a column such as 1.234, which reads both ways."""
        marked = digits[numbers.matches(digits, ".*[.,].*")]
        if marked.empty:
            return "."
        seen = {mark for mark in ".," if marked.str.contains(mark, regex=False).any()}
        if seen == {"."} and self._cells.separator != ";" and self._marks != {","}:
            return "."
        if len(self._marks) == 1:
            return min(self._marks)
        if not self._marks and self._cells.separator == ",":
            self.note(f"Read the commas in {name!r} as thousands. --decimal , reads decimals.")
            return "."
        raise ValueError(
            f"Line {marked.index[0]} has {marked.iloc[0]!r} in column {name!r}, and nothing in the "
            "file shows whether that mark is for decimals or for thousands. Name the decimal mark "
            "with --decimal . or --decimal ,"
        )

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the file's columns of numbers show."""
        found: set[str] = set()
        for name in filter(self.holds_numbers, self.names[:200]):
            spelt = self.text[name][~self._exact[name]]
            found |= numbers.marks(numbers.bare(spelt.iloc[:_SAMPLE_ROWS]))
        return found

    def _refuse_any(self, name: str, cells: pd.Series, why: str) -> None:
        if len(cells):
            value = cells.iloc[0][:80]
            others = f" ({len(cells):,} cells in all)" * (len(cells) > 1)
            raise ValueError(
                f"Line {cells.index[0]} has {value!r} in column {name!r}, {why}{others}. Correct "
                f"it, count it as missing with --missing={value!r}, or leave the column out."
                " If its values are codes, list it in --categorical."
            )
