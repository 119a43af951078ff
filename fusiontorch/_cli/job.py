"""The course of a command: check, read, compute, write and print."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import typer

from fusiontorch import __version__
from fusiontorch._cli import folder, output, progress
from fusiontorch._cli.failure import reworded
from fusiontorch._cli.options import Method, Names, Shared
from fusiontorch._cli.variables import ModelData, Picker, Roles
from fusiontorch._tables import (
    FileTable,
    Reading,
    as_csv,
    read_table,
    with_results,
    without_results,
)

if TYPE_CHECKING:
    from fusiontorch._report import Findings

# What needs torch is imported only once the file has been read, so that its faults show at once.


def analyse(
    context: typer.Context, file: Path, shared: Shared, roles: Roles, method: Method, analysis: str
) -> None:
    """Fit a model to the file. `analysis` names a function of `analyses`."""
    names = [folder.REPORT, folder.ROWS, folder.COEFFICIENTS, folder.MODEL]
    out, notes = _folder(shared, names, file), list[str]()
    with _printing(notes), progress.stages(2 + bool(out)) as announce:
        announce("Reading")
        table = read_table(file, _reading(shared, roles.mentioned), notes)
        data = Picker(table, roles, shared).variables()
        announce(f"Fitting {len(data.X):,} rows (a first run also compiles, for up to a minute)")
        from fusiontorch._cli import analyses
        from fusiontorch._report import as_text

        with _in_users_terms(data.X.index, notes):
            model, found = getattr(analyses, analysis)(method, data)
        _add_what_the_table_says(found, table, data, context)
        notes[:] = found.notes = list(dict.fromkeys([*notes, *map(reworded, found.notes)]))
        if table.terms.knots:
            model._knots = table.terms.knots
        if out:
            announce("Writing")
            found.facts["Rows"] = f"{len(data.X):,} used, of {len(table.text):,}"
            out.write(_files(model, found, table, file.name, output.command_line(context)))
    if shared.json:
        told = {"finding": found.sentences, "suggested_command": found.next_command}
        output.print_json(_record(model, found.record | told, table))
    else:
        output.say(as_text(found))
    if out:
        output.say(f"Wrote the results. Open {out.path / folder.REPORT}", err=True)


def predict(
    saved: Path, file: Path, shared: Shared, columns: Names, sizes: dict[str, str | None]
) -> None:
    """Apply a saved model to the file. `sizes` names the columns for `exposure` and the like."""
    if file.is_dir() or file.suffix == ".safetensors":
        raise ValueError(f"{file} is no table. The model comes first: predict MODEL FILE.")
    saved = saved / folder.MODEL if saved.is_dir() else saved
    out, notes = _folder(shared, [folder.PREDICTIONS], saved, file), list[str]()
    with _printing(notes), progress.stages(2) as announce:
        announce("Reading")
        saved.stat()
        from fusiontorch import _storage
        from fusiontorch._cli import applying, inputs

        model = _storage.load(saved)
        expected = [name for part in inputs.columns_of(model).values() for name in part.names]
        table = without_results(read_table(file, _reading(shared, filter(None, expected)), notes))
        table.terms.recall(getattr(model, "_knots", {}))
        tables = inputs.read_inputs(model, table, columns)
        taken = table.find("--ignore", [*(shared.ignore or []), *(columns or [])], terms=True)
        y = inputs.read_response(model, table, taken)
        extras = inputs.read_extras(model, table, sizes, tables)
        announce(f"Predicting {len(tables['X']):,} rows")
        with _in_users_terms(tables["X"].index, notes):
            results = applying.results(model, tables, y, extras)
    if out:
        out.write({folder.PREDICTIONS: as_csv(with_results(table, results))})
        output.say(f"Wrote {out.path / folder.PREDICTIONS}", err=True)
    if shared.json:
        output.print_json(_record(model, applying.record(model, results, table, not out), table))
    elif not out:
        typer.echo(as_csv(with_results(table, results)), nl=False)


def _add_what_the_table_says(
    found: "Findings", table: FileTable, data: ModelData, context: typer.Context
) -> None:
    """The unused columns that go with the groups, and the command to try next."""
    from fusiontorch._cli.companions import companions, on_companions
    from fusiontorch._cli.suggestion import next_command, splits_units

    several = found.record.get("n_groups", 1) > 1
    if several:
        alike = companions(table, data.unused, found.rows["group"])
        found.sentences[found.opening : found.opening] = on_companions(alike)
        found.record["goes_with"] = [companion.name for companion in alike]
    if several and found.has_groups:
        split = [n for n in data.likely_units if splits_units(table.text[n], found.rows["group"])]
        for name in split:
            found.notes.append(f"The groups divide most units of {name!r}, so --units hides them.")
        data = replace(data, likely_units=[n for n in data.likely_units if n not in split])
    found.next_command = next_command(context, data, found.caution)


def _folder(shared: Shared, names: list[str], *sources: Path) -> folder.Folder | None:
    if shared.out is None:
        return None
    out = folder.Folder(shared.out, shared.overwrite, sources)
    out.require_free(names)
    return out


def _reading(shared: Shared, expected: Iterable[str]) -> Reading:
    return Reading(
        encoding=shared.encoding,
        separator=shared.separator,
        decimal=shared.decimal,
        sheet=shared.sheet,
        header_row=shared.header_row,
        names=tuple(shared.names.split(",")) if shared.names else (),
        missing=tuple(shared.missing or ()),
        not_missing=tuple(shared.not_missing or ()),
        keep_case=shared.keep_case,
        expected=tuple(expected),
    )


@contextmanager
def _printing(notes: list[str]) -> Iterator[None]:
    """The notes come also before an error, which they often explain."""
    try:
        yield
    finally:
        output.print_notes(notes)


@contextmanager
def _in_users_terms(lines: pd.Index, notes: list[str]) -> Iterator[None]:
    """Reword an estimator's errors, and make notes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        for kind in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", kind)
        try:
            yield
        except ValueError as error:
            raise ValueError(reworded(error, lines)) from error
    notes += dict.fromkeys(reworded(warning.message, lines) for warning in caught)


def _files(
    model: Any, found: "Findings", table: FileTable, source: str, command: str
) -> dict[str, bytes]:
    from fusiontorch import _storage
    from fusiontorch._report.page import as_html

    return {
        folder.REPORT: as_html(found, source, command, __version__).encode(errors="replace"),
        folder.ROWS: as_csv(with_results(table, found.rows)),
        folder.MODEL: _storage.model_bytes(model),
        folder.COEFFICIENTS: as_csv(found.coefficients),
    }


def _record(model: Any, record: dict[str, Any], table: FileTable) -> dict[str, Any]:
    rows = {"n_rows": len(table.text), "n_rows_dropped": len(table.text) - record["n_rows_used"]}
    return {"estimator": type(model).__name__, **rows, **record, "notes": table.notes}
