"""Numbers as people spell them, and the markers that stand for none."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from fusiontorch._tables.cells import TEXT

PLAIN_NUMBER = r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_ERRORS = ["#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#nv"]
_MISSING = ["", "?", "na", "n/a", "n.a.", "<na>", "nan", "null", "\\n", *_ERRORS]
_MISSING_NUMBER = ["-", "--", "–", "—", ".", "..", "none", "missing"]  # these can be categories
_UNITS = "$€£¥₹₩%"
_WIDE_DIGITS = {0xFF10 + digit: str(digit) for digit in range(10)}
_LOOKALIKES = _WIDE_DIGITS | str.maketrans("−–－＋．，’\xa0\u202f\u2009", "---+.,'   ")


def matches(cells: pd.Series, pattern: str) -> np.ndarray:
    """Which cells the pattern matches whole."""
    return np.array(compute.match_substring_regex(_strings(cells), f"^(?:{pattern})$"))


def are_plain(cells: pd.Series) -> bool:
    """Whether all are numbers that read only one way, as a program writes them."""
    if not matches(cells, PLAIN_NUMBER).all():
        return False
    return matches(cells, r"-?[1-9][0-9]{0,2}\.[0-9]{3}").sum() < max(
        1, matches(cells, r".*\..*").sum()
    )


def is_missing(cells: pd.Series, extra: Iterable[str] = (), numeric: bool = True) -> np.ndarray:
    """Which cells stand for no value, in any letter case."""
    markers = [*_MISSING, *(_MISSING_NUMBER if numeric else []), *map(str.lower, extra)]
    lower = compute.utf8_lower(_strings(cells))
    return np.array(compute.is_in(lower, pa.array(markers, lower.type)))


def resembles_number(cells: pd.Series | list[str]) -> np.ndarray:
    """Which cells are numbers, with either decimal mark."""
    cells = pd.Series(cells, dtype=TEXT)
    if (plain := matches(cells, PLAIN_NUMBER)).all():
        return plain
    digits = bare(cells)
    return fits(digits, ".") | fits(digits, ",")


def bare(cells: pd.Series) -> pd.Series:
    """Without currency and percent signs, and with any minus in front."""
    if matches(cells, PLAIN_NUMBER).all():
        return cells
    if not matches(cells, "[ -~]*").all():
        cells = cells.str.translate(_LOOKALIKES)
    for pattern, replacement in [
        (rf"^([-+(]?) ?[{_UNITS}] ?", r"\1"),
        (rf" ?[{_UNITS}](\)?)$", r"\1"),
        (r"^\(([0-9.,].*)\)$", r"-\1"),
        (r"^([0-9.,].*)-$", r"-\1"),
        (r"^\+([0-9.,])", r"\1"),
    ]:
        cells = cells.str.replace(pattern, replacement, regex=True)
    return cells


def signs_in(cells: pd.Series) -> list[str]:
    """The currency and percent signs that occur."""
    if not matches(cells, f".*[{_UNITS}].*").any():
        return []
    return [sign for sign in _UNITS if cells.str.contains(sign, regex=False).any()]


def fits(digits: pd.Series, mark: str) -> np.ndarray:
    """Which bare cells are numbers if this is the decimal mark."""
    other = "," if mark == "." else "."
    thousands = f"[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+"
    lakhs = f"[1-9][0-9]?(?:[{other}][0-9]{{2}})+,[0-9]{{3}}"
    number = f"(?:[0-9]+|{thousands}|{lakhs})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return matches(digits, f"-?(?:{number})(?:[eE][-+]?[0-9]+)?")


def marks(digits: pd.Series) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    point, comma = fits(digits, "."), fits(digits, ",")
    return {mark for mark, only in [(".", point & ~comma), (",", comma & ~point)] if only.any()}


def parse(digits: pd.Series, mark: str) -> np.ndarray:
    """The values of bare cells that all fit the mark."""
    if mark == "," or not matches(digits, PLAIN_NUMBER).all():
        digits = digits.str.replace("[, ']" if mark == "." else "[. ']", "", regex=True)
        digits = digits.str.replace(",", ".", regex=False)
    return np.array(_strings(digits).cast(pa.float64()))


def _strings(cells: pd.Series) -> pa.Array:
    """Arrow's own functions save pandas' overhead, which adds up over thousands of columns."""
    return pa.array(cells.array, pa.large_string())
