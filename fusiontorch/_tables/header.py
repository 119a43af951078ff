"""Finding the columns' names among the titles, units and data at the top of a table."""

import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from fusiontorch._tables import numbers
from fusiontorch._tables.cells import TEXT, RawCells, Reading

_SAMPLE_ROWS, _SAMPLE_COLUMNS = 300, 300
_UNIT = (
    r"|-|\(.*\)|\[.*\]|units?|text|number|date|%|[$€£]|°?[cf]|[mckµ]?[mgls]|min|h|days?|years?"
    r"|usd|eur|gbp|mmhg|\w+/\w+"
)


class Top(NamedTuple):
    """Positions among the rows."""

    header: int | None
    first: int  # row of data


class _Sample:
    """The first rows, and what their cells are in the columns that mostly hold numbers."""

    def __init__(self, cells: RawCells, reading: Reading) -> None:
        self.text = cells.text.iloc[: _SAMPLE_ROWS + (reading.header_row or 0), :_SAMPLE_COLUMNS]
        flat = pd.Series(self.text.to_numpy().ravel(), dtype=TEXT)
        number = numbers.resembles_number(flat).reshape(self.text.shape)
        word = ~number & ~numbers.is_missing(flat, reading.missing).reshape(self.text.shape)
        numeric = number.sum(0) >= np.maximum(word.sum(0), 1)
        self.number, self.word = number & numeric, word & numeric
        self.numbers, self.words = self.number.sum(1), self.word.sum(1)
        self.filled = (self.text != "").to_numpy(bool).sum(1)
        self.wide = self.filled > np.median(self.filled) / 2
        self.lines = self.text.index.to_numpy()

    def row(self, i: int) -> list[str]:
        return self.text.iloc[i].tolist()

    def below(self, header: int) -> int:
        """The first row of data: past any units, which are words over numbers."""
        after = header + 1
        if after < len(self.text) and self.words[after] and not self.numbers[after]:
            return after + (self.words[after] > 1 or self.is_units(after))
        return after

    def is_units(self, i: int) -> bool:
        return bool(numbers.matches(self.text.iloc[i].str.lower(), _UNIT).mean() > 0.5)

    def counts_up(self, i: int) -> bool:
        """Whether the row's numbers are like 0, 1, 2 or 2019, 2020."""
        cells = self.text.iloc[i][self.number[i]]
        whole = len(cells) > 1 and numbers.matches(cells, "[0-9]{1,4}").all()
        return bool(whole and (np.diff(numbers.parse(cells, ".")) == 1).all())


def find_top(cells: RawCells, reading: Reading) -> Top:
    """Where the header and the data are. The cells have no empty rows."""
    if reading.header_row == 0:
        return Top(None, 0)
    sample = _Sample(cells, reading)
    if reading.header_row is not None:
        if reading.header_row not in sample.lines:
            raise ValueError(f"--header-row is {reading.header_row}, but that line is empty.")
        header = int(sample.lines.searchsorted(reading.header_row))
        return Top(header, sample.below(header))
    data = sample.wide & (sample.numbers > sample.words)
    if not data.any():
        return Top(header := int(sample.wide.argmax()), header + 1)
    # A line such as "Rows: 80" is no data, since the names come after it.
    names = np.r_[sample.wide & (sample.numbers == 0) & (sample.words > 0), [False] * 3]
    starts = (i for i in np.flatnonzero(data) if not names[i + 1 : i + 4].any())
    first = int(next(starts, data.argmax()))
    above = [i for i in range(first) if sample.wide[i] and sample.words[i]]
    if above:
        header = _best(sample, above, reading.expected)
        return Top(header, sample.below(header))
    if _has_numbers_as_names(sample, first):
        return Top(first, first + 1)
    while first and cells.widths[first - 1] == cells.widths[first] and _is_row(sample, first - 1):
        first -= 1
    return Top(None, first)


def _is_row(sample: _Sample, i: int) -> bool:
    """Whether a line above the first full row is a row with gaps, and not a title."""
    return sample.filled[i] > 1 or sample.numbers[i] > 0


def _best(sample: _Sample, above: list[int], expected: tuple[str, ...]) -> int:
    """Of the lines that could be the header."""
    wanted = {folded(name) for name in expected}
    found = [len(wanted & set(map(folded, sample.row(i)))) for i in above]
    if max(found):
        return max(zip(found, above, strict=True))[1]
    block = [above[-1]]  # an empty line parts the titles from the header
    while block[0] - 1 in above and sample.lines[block[0] - 1] == sample.lines[block[0]] - 1:
        block.insert(0, block[0] - 1)
    block = [i for i in block if not sample.row(i)[0].endswith(":")] or block
    block = [block[0], *(i for i in block[1:] if not sample.is_units(i))]
    merits = [(not sample.numbers[i], len(set(sample.row(i)) - {""})) for i in block]
    best = [i for i, merit in zip(block, merits, strict=True) if merit == max(merits)]
    if len(best) > 1:
        upper, lower = sample.lines[best[-2:]]
        raise ValueError(
            f"Lines {upper} and {lower} could both hold the columns' names. Say which with "
            f"--header-row {upper} or --header-row {lower}."
        )
    return best[0]


def _has_numbers_as_names(sample: _Sample, first: int) -> bool:
    """Whether a row that is mostly numbers is unlike every row below it."""
    if (sample.word[first] & ~sample.word[first + 1 :].any(0)).any():
        return True
    if not sample.counts_up(first):
        return False
    below = sample.text.iloc[first + 1 :].to_numpy()[sample.number[first + 1 :]]
    whole = numbers.matches(pd.Series(below, dtype=TEXT), "-?[0-9]+").mean() if len(below) else 1
    others = any(map(sample.counts_up, range(first + 1, min(first + 50, len(sample.text)))))
    years = len(sample.text.iloc[first][sample.number[first]].iloc[0]) == 4
    return not others and (whole < 0.5 or years or sample.numbers[first] > 3)


def normalised(name: str) -> str:
    """On one line, with accents composed."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def folded(name: str) -> str:
    """The form in which names and categories are compared."""
    return normalised(name).casefold()


def unique_names(names: list[str]) -> list[str]:
    """An unnamed third column is column_3, and a second x is x.1, as in pandas."""
    names = [normalised(name) or f"column_{c}" for c, name in enumerate(names, 1)]
    taken, seen = set(names), Counter[str]()
    for c, name in enumerate(names):
        while seen[name] and names[c] in taken:
            names[c] = f"{name}.{seen[name]}"
            seen[name] += names[c] in taken
        taken.add(names[c])
        seen[name] += 1
    return names
