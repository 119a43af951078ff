"""From a file to its table: the format, the header, and the rows that are data."""

import re
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from fusiontorch._tables import delimited, limits
from fusiontorch._tables.archives import unpacked
from fusiontorch._tables.cells import RawCells, Reading
from fusiontorch._tables.decoding import decode
from fusiontorch._tables.footer import footer_length
from fusiontorch._tables.header import find_top
from fusiontorch._tables.packages import package_format, read_package
from fusiontorch._tables.parquet import read_parquet
from fusiontorch._tables.records import is_json, read_records
from fusiontorch._tables.table import FileTable
from fusiontorch._tables.workbooks import read_workbook

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
STANDARD_INPUT = Path("-")


def read_table(path: Path, reading: Reading, notes: list[str]) -> FileTable:
    """The format is told by the contents. Whatever is assumed, now or later, goes into `notes`."""
    with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb") as stream:
        data = stream.read(limits.MAX_BYTES + 1)  # a pipe has no size
    limits.require_bytes(len(data))
    data, sheet = unpacked(data, reading.sheet, notes)
    if data.startswith(b"PAR1\x15"):
        body, names = read_parquet(data)
    elif package_format(data):
        body, names = read_package(data, path, reading.encoding, notes)
    elif data.startswith(_WORKBOOKS):
        body, names = _framed(read_workbook(data, sheet, notes), reading, notes)
    elif is_json(text := decode(data, reading.encoding, notes)):
        body, names = read_records(text)
    else:
        body, names = _framed(delimited.split(text, reading.separator), reading, notes)
    if body.text.empty:
        raise ValueError("The table has a header but no rows. Export it again, with its data.")
    if reading.names and len(reading.names) != len(names):
        raise ValueError(f"--names lists {len(reading.names)}, but there are {len(names)} columns.")
    return FileTable(body, list(reading.names or names), reading, notes)


def _framed(cells: RawCells, reading: Reading, notes: list[str]) -> tuple[RawCells, list[str]]:
    """The rows of data, and the header's names."""
    used = np.asarray(cells.filled.any(1))
    if not used.any():
        raise ValueError("The file is empty. Export it again, with its data.")
    full = cells.rows(used)
    top, lines = find_top(full, reading), full.text.index
    body = full.rows(slice(top.first, None))
    body = body.rows(slice(len(body.text) - footer_length(body)))
    names, width = [""] * body.text.shape[1], int(np.median(body.widths[:1000].tolist() or 0))
    if top.header is not None:
        names, width = full.text.iloc[top.header].tolist(), full.widths[top.header]
        body = _without_repeats(body, names)
        if re.match(r"#(\s(?!of\b)|$)", names[0]) and body.separator is not None:
            names, width = _uncommented(names, width, body)
        if _has_row_names(body, width):
            names, width = ["row", *names[:-1]], width + 1
    elif not reading.names:
        notes.append(
            "The file has no header, so its columns are column_1, column_2 and so on. --names "
            "names them, and --header-row points to a header."
        )
    _require_aligned(body, names[:width], notes)
    skipped = lines.delete([] if top.header is None else top.header).difference(body.text.index)
    if len(skipped):
        listed = ", ".join(map(str, skipped[:8])) + ", …" * (len(skipped) > 8)
        notes.append(f"Skipped titles, units, totals or remarks on line(s) {listed}.")
    kept = body.filled.any(0) | (np.array(names) != "")
    if kept.sum() == 1 and len(body.text):  # where an empty line is a missing value
        first, last = body.text.index[[0, -1]]
        gaps = ~used & (cells.text.index > first) & (cells.text.index < last)
        body = cells.rows(gaps | cells.text.index.isin(body.text.index))
    return body.columns(kept), [name for name, keep in zip(names, kept, strict=True) if keep]


def _without_repeats(body: RawCells, names: list[str]) -> RawCells:
    """Files that were joined end to end repeat their header."""
    repeats = np.ones(len(body.text), bool)
    for (_, column), name in zip(body.text.iloc[:, :20].items(), names, strict=False):
        repeats &= (column == name).to_numpy(bool)
    return body.rows(~repeats)


def _uncommented(names: list[str], width: int, body: RawCells) -> tuple[list[str], int]:
    """NumPy writes its header as a comment. A lone # may also be a column's name."""
    if names[0] != "#":
        return [names[0][1:], *names[1:]], width
    return ([*names[1:], ""], width - 1) if (body.widths < width).all() else (names, width)


def _has_row_names(body: RawCells, width: int) -> bool:
    """R gives them no name. With commas, an extra field could as well be a split number."""
    if body.separator in (None, ",") or body.text.empty or (body.widths != width + 1).any():
        return False
    return bool(body.filled[:, width].any()) and body.text.iloc[:, 0].is_unique


def _require_aligned(body: RawCells, names: list[str], notes: list[str]) -> None:
    """A field too many or too few would put values under the wrong names."""
    if body.separator is None or body.text.empty:
        return
    filled, width = body.filled, len(names)
    needed = 1 + np.flatnonzero(filled[:, :width].any(0) | (np.array(names) != "")).max(initial=-1)
    long, short = np.asarray(filled[:, width:].any(1)), body.widths < needed
    # Some programs leave out a row's last cells if they are empty.
    habit = short.sum() > 2 or not filled[~short, needed - 1].all()
    if short.any() and habit and body.separator != delimited.SPACES:
        notes.append(f"{short.sum():,} line(s) end early, and their last cells count as missing.")
        short[:] = False
    if (wrong := long | short).any():
        row = int(wrong.argmax())
        cure = "Put quotes around any name or value that holds the separator, or fill the gap"
        raise ValueError(
            f"Line {body.text.index[row]} has {body.widths[row]} field(s), where {width} are "
            f"expected. {cure}; or, if the table was misread, set --separator or --header-row."
        )
