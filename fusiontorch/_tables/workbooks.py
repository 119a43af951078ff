"""The cells of an Excel or OpenDocument workbook."""

import io
import re
import zipfile
import zlib
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from fusiontorch._tables import limits
from fusiontorch._tables.cells import RawCells

_FEW_NUMBERS = 10  # on a cover sheet


def read_workbook(data: bytes, sheet: str | None, notes: list[str]) -> RawCells:
    """The sheet named, or else the first that holds data."""
    try:
        if zipfile.is_zipfile(io.BytesIO(data)):
            _require_room(zipfile.ZipFile(io.BytesIO(data)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        name = _first_with_data(book, notes) if sheet is None else _named(book, sheet)
        rows = _unmerged(book.get_sheet_by_name(name))
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise ValueError(
            f"The file is damaged, has a password, or is an archive and no workbook ({error}). "
            "Unpack it, or save it again as xlsx or CSV."
        ) from None
    limits.require_shape(len(rows) - 1, len(rows[0]) if rows else 0)
    columns = [pa.array(map(_spelt, column), pa.string()) for column in zip(*rows, strict=True)]
    exact = np.array([list(map(_is_number, row)) for row in rows]) if rows else False
    return RawCells.of(columns, 1 + np.arange(len(rows)), exact)


def _unmerged(sheet: CalamineSheet) -> list[list[Any]]:
    """A cell that is merged downwards stands in each of its rows."""
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    for (top, column), (bottom, right) in sheet.merged_cell_ranges or []:
        if column == right and top < len(rows) and column < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[column] = rows[top][column]
    return rows


def _named(book: CalamineWorkbook, sheet: str) -> str:
    names = book.sheet_names
    for number, name in [*((0, name) for name in names), *enumerate(names, 1)]:
        if sheet.casefold() == (str(number) if number else name.casefold()):
            return name
    raise ValueError(f"There is no sheet {sheet!r}. Give --sheet one of {names}.")


def _first_with_data(book: CalamineWorkbook, notes: list[str]) -> str:
    shown = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ] or book.sheet_names
    if len(shown) == 1:
        return shown[0]
    tops = {name: book.get_sheet_by_name(name).to_python(nrows=100) for name in shown}
    counts = {name: sum(_is_number(v) for row in top for v in row) for name, top in tops.items()}
    longest = max(shown, key=lambda name: len(tops[name]))
    name = next((name for name in shown if counts[name] > _FEW_NUMBERS), longest)
    if others := [repr(other) for other in shown if tops[other] and other != name]:
        notes.append(f"Read the sheet {name!r}, not {' or '.join(others)}. --sheet picks another.")
    return name


def _require_room(archive: zipfile.ZipFile) -> None:
    """A sheet is unpacked and then laid out in full, up to its farthest cell."""
    limits.require_bytes(sum(part.file_size for part in archive.infolist()), "Unpacked, the file")
    for name in archive.namelist():
        if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            continue
        with archive.open(name) as stream:
            corner = re.findall(rb'<dimension ref="\w+:([A-Z]+)(\d+)', stream.read(4096))
        if corner and np.prod(_extent(corner)) > limits.MAX_CELLS:  # formatting may inflate it
            used = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]*[^/>]>', archive.read(name))
            limits.require_shape(*_extent(used))


def _extent(cells: list[tuple[bytes, bytes]]) -> tuple[int, int]:
    """The rows and columns that reach all these references, such as (b"AB", b"12")."""
    last = max((letters for letters, _ in cells), key=lambda name: (len(name), name), default=b"")
    columns = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
    return max((int(row) for _, row in cells), default=0), columns


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _spelt(value: Any) -> str:
    return str(value).removesuffix(".0") if _is_number(value) else str(value)
