"""Splitting text into cells: CSV, TSV and columns parted by spaces."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from fusiontorch._tables import limits, numbers
from fusiontorch._tables.cells import RawCells

SPACES = " "

_SAMPLE_LINES, _BLOCK_CELLS = 1000, 500_000
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


def split(text: str, separator: str | None) -> RawCells:
    """The cells. Without a separator, the one that gives the most lines of one width."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").removesuffix("\x1a")
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text, re.IGNORECASE):  # as Excel understands
        text, separator = text[declared.end() :], separator or declared[1]
    limits.require_shape(n_lines := text.count("\n") - 1, 1)
    sample = list(itertools.islice(filter(str.strip, _lines(text)), _SAMPLE_LINES))
    separator = separator or _likeliest_separator(sample)
    limits.require_shape(n_lines, _usual_width(_fields(sample, separator)))
    try:
        return _cells(_records(text, separator, strict=True), separator)
    except csv.Error:
        return _cells(_records(text, separator, strict=False), separator)


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _reader(lines: Iterator[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _fields(sample: list[str], separator: str) -> list[list[str]]:
    try:
        return list(_reader(iter(sample), separator))
    except csv.Error:
        return []


def _usual_width(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=1)


def _likeliest_separator(sample: list[str]) -> str:
    body = [line.strip() for line in sample[1:]]
    if body and not re.search(r"[,\d]", sample[0]):  # one name, over numbers with decimal commas
        lone = [re.fullmatch(r"-?\d+(,\d+)?|[A-Z?]*", line) for line in body]
        if all(lone):
            return ";"

    def merit(separator: str) -> tuple[int, bool, float]:
        rows = _fields(sample, separator)
        width = _usual_width(rows)
        fits = [len(row) == width > 1 for row in rows]
        # Titles may fit by chance, so the count starts where the table does.
        start = next((i for i in range(len(fits)) if all(fits[i : i + 3])), len(fits))
        cells = [cell.strip() for row in rows[start : start + 20] for cell in row[:50]]
        numeric = numbers.resembles_number(cells).mean() if cells else 0.0
        # Commas and spaces also occur inside numbers, so the others win a tie.
        return sum(fits[start:]), separator in "\t;|", numeric

    return max(["\t", ";", "|", ",", SPACES], key=merit)


def _records(text: str, separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Each record with its first line. Where quotes are sloppy, none may span lines."""
    reader, line = _reader(_lines(text), separator, strict), 1
    try:
        for fields in reader:
            if not strict and any("\n" in field for field in fields):
                raise csv.Error
            yield line, fields
            line = reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error:
        if strict:
            raise
        raise ValueError(
            f'Line {line} opens a quote (") that it does not close, or has a cell of over '
            f"{csv.field_size_limit():,} characters. Mend that line, or check --separator."
        ) from None


def _cells(records: Iterator[tuple[int, list[str]]], separator: str) -> RawCells:
    """Packed a block at a time, since Python's strings take eight times the room."""
    lines, counts, blocks, fields = [], [], [], list[str]()
    for line, row in records:
        lines.append(line)
        counts.append(len(row))
        fields += row
        if len(fields) > _BLOCK_CELLS:
            blocks.append(pa.array(fields, pa.large_string()))
            fields = []
    every = pa.concat_arrays([*blocks, pa.array(fields, pa.large_string())])
    widths = np.array(counts, int)
    starts, widest = widths.cumsum() - widths, widths.max(initial=0)
    limits.require_shape(len(lines) - 1, widest)
    columns = [every.take(pa.array(starts + c, mask=c >= widths)) for c in range(widest)]
    return RawCells.of(columns, np.array(lines, int), widths=widths, separator=separator)
