"""Which columns to use when the user lists none. Each one left out gets a note."""

import re
import shlex
from collections import defaultdict

import numpy as np
import pandas as pd

from fusiontorch._support.words import listed
from fusiontorch._tables import FileTable, numbers

_MOST_CATEGORIES, _ROWS_PER_CATEGORY = 50, 5
_MOST_MISSING, _FEWEST_RUNS = 0.2, 10
_SURE_TIES = 7  # if so many are expected, there is none about one time in a thousand
_ROUND_STEP = 5  # amounts of five digits seldom come in finer steps than this
_CLOCK_NAME = r"(?i)time|day|week|month|year|hour|period|wave|visit|age"
_MEASURE_NAME = rf"{_CLOCK_NAME}|dose|size|count(?!r?y)|score"
_DATE_NAME = r"(?i)(^|[\W_])(date|datum|fecha)($|[\W_])"
_DATE_NUMBER = r"[1-7][0-9]{4}(\.[0-9]+)?|(19|20)[0-9]{6}"  # a spreadsheet's days, or 20240131
_SPELT_DATE = r"([0-9]{4}([-/.][0-9]{1,2}){2}|([0-9]{1,2}[-/.]){2}[0-9]{2,4})([ T][0-9]+:.*)?"
_IDENTIFIER = r"(?i:(^|[\W_])(p?id|p?idnum|index|rownames)($|[\W_]))|[a-z]I[Dd]$"
_LETTERED_LABEL = r"[A-Za-z]+[-_]?[0-9]+[A-Za-z]?"
_CODE_NAME = r"(?i)(num|number|code|zip|no|nr)$"
_UNIT_NAME = (
    r"(?i)(^|[\W_])(subj|subject|patient|participant|person|individual|respondent|firm|company"
    r"|animal)([\W_]?(id|no|nr|num|number))?$"
)
_PLACE_NAME = r"(?i)(^|[\W_])(unit|cluster|site|cent(er|re)|school|hospital|clinic|household)$"


def unit_labels(table: FileTable, names: list[str], coded: list[str]) -> list[str]:
    """Those of the columns that look like the labels of units, such as subjects."""
    found = []
    for name in names:
        with table.in_passing():
            found += [name] * (name not in coded and _labels_units(table, name))
    return found


def note_units(table: FileTable, name: str, left_out: bool) -> None:
    """Say how to use such a column. `left_out` is whether it would otherwise be a covariate."""
    fate = " It was left out; to fit it as a number, list it in --covariates."
    ending = fate if left_out and table.holds_numbers(name) else ""
    table.note(
        f"{name!r} looks like the label of {table.text[name].nunique():,} units with several "
        "rows each. Without --units, the intervals take those rows as independent. To allow for "
        f"that and keep each unit in one group, add --units {shlex.quote(name)}." + ending
    )


def without_units(
    table: FileTable, names: list[str], labels: list[str], noted: list[str], flag: str
) -> list[str]:
    """Leave out the `labels` of units that are numbers. Text can still serve as a category."""
    numeric = [name for name in labels if table.holds_numbers(name)]
    _note(table, [name for name in numeric if name not in noted], "identifiers", flag)
    return [name for name in names if name not in numeric]


def _labels_units(table: FileTable, name: str) -> bool:
    """By its name. If each value has one run of rows, also by a weaker name, by counting 1, 2, 3,
    or by a time that starts again in each run. Serial numbers need either such runs or a name.
    """
    cells = table.text[name]
    count, starts = cells.nunique(), cells[cells != cells.shift(fill_value="")]
    if not 3 <= count <= len(cells) / 1.5:
        return False
    whole = numbers.matches(starts, "[0-9]{1,18}").all()
    if table.holds_numbers(name) and (table.numbers(name) % 1 > 0).any():
        return False
    if re.search(_UNIT_NAME, name) or re.search(_IDENTIFIER, name):
        return True
    if re.search(_MEASURE_NAME, name):
        return False
    if (len(starts) == count or re.search(_CODE_NAME, name)) and _are_serial(table, name):
        return True
    if len(starts) > count:
        return False
    counted = whole and count >= _FEWEST_RUNS and int(starts.iloc[0]) <= 1
    counted = counted and (np.diff(starts.astype(int)) == 1).all()
    timed = count >= _FEWEST_RUNS and _time_restarts(table, cells.index.isin(starts.index))
    return bool(counted or timed or re.search(_PLACE_NAME, name))


def _are_serial(table: FileTable, name: str) -> bool:
    """Long whole numbers of one width that mostly lie next to each other, as 30001 and 30002 do."""
    codes = table.text[name].drop_duplicates()
    if len(codes) < _FEWEST_RUNS or (gaps := _code_gaps(codes)) is None:
        return False
    return bool(np.median(gaps) < _ROUND_STEP and not _holds_dates(table, name))


def _code_gaps(cells: pd.Series) -> np.ndarray | None:
    """From each value to the next larger one, if all are long whole numbers of one width."""
    if not numbers.matches(cells, "[0-9]{5,18}").all() or cells.str.len().nunique() != 1:
        return None
    return np.diff(np.sort(cells.astype("int64")))


def _time_restarts(table: FileTable, starts: np.ndarray) -> bool:
    """Whether a column of times rises within nearly all the runs, and falls where they begin."""
    for name in table.names:
        with table.in_passing():
            if re.search(_CLOCK_NAME, name) and table.holds_numbers(name):
                rises = np.diff(table.numbers(name)) > 0
                if np.mean(rises[~starts[1:]]) > 0.95 and np.mean(rises[starts[1:]]) < 0.1:
                    return True
    return False


def usable(
    table: FileTable, names: list[str], coded: list[str], wanted: pd.Series, flag: str, mixed: bool
) -> list[pd.Series]:
    """The columns that are measurements or, for --covariates or if `mixed`, categories.

    `wanted` marks the rows that have every value which the user asked for.
    """
    kept, left = [], defaultdict(list)
    for name in names:
        numeric = name not in coded and table.holds_numbers(name)
        if _is_identifier(table, name):
            reason = "identifiers"
        elif _holds_dates(table, name):
            reason = "dates"
        elif _are_codes(table.text[name]):  # as dates such as 20240131 would seem to be
            reason = "identifiers"
        elif not numeric and flag == "--columns" and not mixed:
            reason = "not numbers"
        else:
            column = table.numbers(name) if numeric else table.categories(name)
            reason = _flaw(column, wanted, 1 - _MOST_MISSING if mixed else _MOST_MISSING)
        if reason in ("not numbers", "text with too many categories") and (
            blame := _blame(table, name)
        ):
            table.note(blame)
        elif reason:
            left[reason].append(name)
        else:
            kept.append(column)
    for reason, columns in left.items():
        _note(table, columns, reason, flag)
    return kept


def _blame(table: FileTable, name: str) -> str | None:
    """A note on a column that would be numbers, but for some sign or unit in its cells."""
    cells = table.text[name][~numbers.is_missing(table.text[name])]
    if numbers.matches(cells, r"[^0-9]{0,4}[0-9][-0-9.,' ]*[^0-9]{0,8}").mean() < 0.8:
        return None
    if cells.nunique() <= min(_MOST_CATEGORIES, len(cells) // _ROWS_PER_CATEGORY):  # as in A1, B2
        return None
    if numbers.matches(cells, _LETTERED_LABEL).all():
        return None
    wrong = cells[~numbers.resembles_number(cells)]
    examples = wrong.drop_duplicates().iloc[:2]
    shown = listed([f"{cell!r} on line {line}" for line, cell in examples.items()])
    return (
        f"Left out {name!r}, although it looks like numbers: {len(wrong):,} cells have more, such "
        f"as {shown}. Remove that from the cells or, if it is garbled, set --encoding."
    )


def informative(
    table: FileTable, frame: pd.DataFrame, named: list[str], optional: list[str], flag: str
) -> list[str]:
    """The named columns, and the optional ones that add to them in the complete rows."""
    constant = [name for name in optional if frame[name].nunique() <= 1]
    _note(table, constant, "constant", flag)
    kept, redundant = named + [name for name in optional if name not in constant], []
    while flag == "--covariates" and (name := _first_redundant(frame[kept])) in optional:
        kept.remove(name)
        redundant.append(name)
    _note(table, redundant, "determined by other columns", flag)
    return kept


def _is_identifier(table: FileTable, name: str) -> bool:
    """By its name; or as the unnamed first column in which pandas and R keep row labels."""
    cells = table.text[name]
    unnamed = (
        table.names[0] == name in ("column_1", "row", "Unnamed: 0")
        and "column_2" not in table.names
    )
    labels = unnamed and numbers.matches(cells, "[0-9]+").all()
    return bool(labels or re.search(_IDENTIFIER, name)) and cells.is_unique


def _are_codes(cells: pd.Series) -> bool:
    """Long whole numbers of one width that never tie, where measurements often would."""
    if len(cells) < 2 or (gaps := _code_gaps(cells)) is None or not cells.is_unique:
        return False
    ties = len(cells) / 2 * np.log(2) / max(np.median(gaps), 1)  # expected, as for birthdays
    return gaps.min() < gaps.max() and ties > _SURE_TIES


def _holds_dates(table: FileTable, name: str) -> bool:
    cells = table.text[name].iloc[:100]
    pattern = f"{_SPELT_DATE}|{_DATE_NUMBER}" if re.search(_DATE_NAME, name) else _SPELT_DATE
    return numbers.matches(cells, pattern).mean() > 0.5


def _flaw(column: pd.Series, wanted: pd.Series, most_missing: float) -> str:
    if column[wanted].isna().mean() > most_missing:
        return f"missing in over {most_missing:.0%} of the rows"
    if column.dtype == "category":
        most = np.clip(len(column) // _ROWS_PER_CATEGORY, 3, _MOST_CATEGORIES)
        return "text with too many categories" if len(column.cat.categories) > most else ""
    return "row numbers" if column.iloc[0] in (0, 1) and (np.diff(column) == 1).all() else ""


def _first_redundant(frame: pd.DataFrame) -> str | None:
    """With more terms than rows, the estimator selects among them instead."""
    from fusiontorch._estimators.columns import Columns  # which loads torch

    columns = Columns.of(frame, [c for c, kind in enumerate(frame.dtypes) if kind == "category"])
    if not 0 < len(columns.terms) < len(frame) - 1:
        return None
    terms = columns.encode(frame)
    terms = terms - terms.mean(0)
    left = np.abs(np.diagonal(np.linalg.qr(terms, "r")))
    dependent = np.flatnonzero(left <= 1e-8 * np.linalg.norm(terms, axis=0))
    return columns.names[columns.sources[dependent[0]]] if len(dependent) else None


def _note(table: FileTable, names: list[str], reason: str, flag: str) -> None:
    if names:
        table.note(f"Left out {listed(list(map(repr, names)))}: {reason}. {flag} sets the list.")
