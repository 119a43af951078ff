"""The cells of a Stata, SPSS or SAS file."""

import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from fusiontorch._support.words import listed
from fusiontorch._tables import limits
from fusiontorch._tables.cells import RawCells

# How each format begins, and its name in pyreadstat.
_FORMATS = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "dta",
    rb"\$FL[23]@\(#\)": "sav",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
}


def package_format(data: bytes) -> str | None:
    """Which of them the file is, if any."""
    return next((name for start, name in _FORMATS.items() if re.match(start, data)), None)


def read_package(
    data: bytes, source: Path, encoding: str | None, notes: list[str]
) -> tuple[RawCells, list[str]]:
    """The cells, and the columns' names. Missing codes are empty, and labels replace their values.

    SAS keeps its labels in a catalogue, which is looked for beside the `source`.
    """
    import pyreadstat

    kind, options = package_format(data), {"encoding": encoding} if encoding else {}
    read = getattr(pyreadstat, f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "table")).write_bytes(data)
        try:
            about = read(str(file), metadataonly=True, **options)[1]
            limits.require_shape(about.number_rows or 0, about.number_columns)
            frame, about = read(str(file), **options)
            labels = about.variable_value_labels or _catalogued(about, source, kind)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise ValueError(
                f"The {kind} file cannot be read ({error}). Set --encoding, or export it again."
            ) from None
    limits.require_shape(*frame.shape)
    whole = [
        name for name in frame if name in labels and frame[name].dropna().isin(labels[name]).all()
    ]
    for name in whole:
        frame[name] = frame[name].map(labels[name])
    if partly := [repr(name) for name in frame if name in labels and name not in whole]:
        notes.append(
            f"Only some values of {listed(partly)} have labels, so all are read as numbers. If "
            "some mean no value, add them with --missing."
        )
    return RawCells.of_typed([_as_arrow(column) for _, column in frame.items()]), list(frame)


def _catalogued(about: Any, source: Path, kind: str | None) -> dict[str, dict]:
    import pyreadstat

    beside = (source.parent / f"{stem}.sas7bcat" for stem in (source.stem, "formats"))
    if kind != "sas7bdat" or (catalogue := next(filter(Path.is_file, beside), None)) is None:
        return {}
    known = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
    return {name: known[own] for name, own in about.variable_to_label.items() if own in known}


def _as_arrow(column: pd.Series) -> pa.Array:
    return pa.array(column.infer_objects(), from_pandas=True)
