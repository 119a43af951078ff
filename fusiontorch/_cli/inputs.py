"""Reading from a table what a saved model needs."""

from dataclasses import replace
from typing import Any

import pandas as pd

from fusiontorch._cli.options import Names
from fusiontorch._cli.variables import as_coordinate, as_numbers, as_unit_labels, complete_rows
from fusiontorch._estimators import FusionClustering, GraphRegressor
from fusiontorch._estimators.columns import Columns
from fusiontorch._outliers import LoCO
from fusiontorch._support.words import count, listed
from fusiontorch._tables import FileTable, categories

_NO_RESULT = "Skipped"  # the rows are not dropped: they stay in the output


def columns_of(model: Any) -> dict[str, Columns]:
    """What each table argument of the model's predictions consists of."""
    if isinstance(model, FusionClustering):
        return {"X": replace(model._columns, named=hasattr(model, "feature_names_in_"))}
    if isinstance(model, LoCO):
        named = hasattr(model, "feature_names_in_")
        names = list(model.feature_names_in_) if named else [""] * model.n_features_in_
        return {"X": Columns(names, {}, named=named)}
    tables = {"X": model._layout.columns}
    if getattr(model, "_structure", None) is not None:
        tables["structure"] = model._structure
    if not getattr(model, "_from_x", True):
        tables["candidates"] = model._candidates
    return tables


def read_inputs(model: Any, table: FileTable, wanted: Names) -> dict[str, pd.DataFrame]:
    """Those tables, with the rows that are complete."""
    needed = columns_of(model)
    own = table.find("--columns", wanted or [], terms=True)
    if own and len(own) != len(needed["X"].names):
        raise ValueError(f"--columns lists {len(own)}, but the model has {len(needed['X'].names)}.")
    frames = {}
    for argument, columns in needed.items():
        names = own if own and argument == "X" else _find(table, columns, argument)
        frames[argument] = _read(table, names, columns)
    if isinstance(model, GraphRegressor) and model._places.points is not None:
        axes = Columns(model._places.axes, {}, named=True)
        places = [as_coordinate(table, name) for name in _find(table, axes, "coordinates")]
        frames["coordinates"] = pd.concat(places, axis=1).set_axis(axes.names, axis=1)
    joined = pd.concat(frames.values(), axis=1)
    joined = joined.loc[:, ~joined.columns.duplicated()]
    lines = complete_rows(table, joined, list(joined) * needed["X"].gaps, _NO_RESULT).index
    return {argument: frame.loc[lines] for argument, frame in frames.items()}


def read_response(model: Any, table: FileTable, ignored: list[str]) -> pd.DataFrame | None:
    """The responses of a regression, if the table has them all."""
    if isinstance(model, LoCO | FusionClustering | GraphRegressor):
        return None
    columns = [_response(table, name, ignored) for name in model._layout.response_names]
    return None if any(column is None for column in columns) else pd.concat(columns, axis=1)


def read_extras(
    model: Any, table: FileTable, wanted: dict[str, str | None], tables: dict[str, pd.DataFrame]
) -> dict[str, pd.Series]:
    """The exposures, trials and so on that the model was fitted with.

    They come from the columns of the same names, unless others are `wanted`. Rows that lack one are
    dropped from the `tables`.
    """
    fitted, extras = getattr(getattr(model, "_layout", None), "extras", {}), {}
    if unknown := [name for name, column in wanted.items() if column and name not in fitted]:
        raise ValueError(f"The model was fitted without --{unknown[0]}; leave it out.")
    for name, own in fitted.items():
        given = table.find(f"--{name}", [column] if (column := wanted.get(name)) else [])
        if column := given[0] if given else own and _column(table, own):
            extras[name] = (as_unit_labels if name == "units" else as_numbers)(table, column)
        elif name == "units":
            table.note("Without --units, each row is taken for a new unit.")
        elif name != "censored":
            known = "" if own is None else f", since the file has no {own!r}"
            raise ValueError(f"The model needs --{name}{known}. Name the column that holds it.")
    lines = tables["X"].index
    if sizes := [values for name, values in extras.items() if name != "censored"]:
        lines = complete_rows(table, pd.concat(sizes, axis=1).loc[lines], fate=_NO_RESULT).index
    tables.update({name: frame.loc[lines] for name, frame in tables.items()})
    return {name: values.loc[lines].fillna(0) for name, values in extras.items()}


def _find(table: FileTable, columns: Columns, argument: str) -> list[str]:
    found = [_column(table, name) for name in columns.names]
    if all(found):
        return list(map(str, found))
    if columns.named:
        lacking = listed([repr(n) for n, f in zip(columns.names, found, strict=True) if not f])
        raise ValueError(
            f"The model needs {lacking}, but the file has {listed(list(map(repr, table.names)))}. "
            "Add or rename columns, or list the model's covariates in order with --columns."
        )
    if argument == "X" and len(table.names) == len(columns.names):
        return table.names
    raise ValueError(
        f"The model's {argument} had {len(columns.names)} column(s) without names. List them in "
        "order with --columns, or fit the model to data frames."
    )


def _column(table: FileTable, name: str) -> str | None:
    """The file's own of that name or, if it is a term such as log(x), the one worked out."""
    if (own := table.named(name)) is not None:
        return own
    return made[0] if len(made := table.terms.make(name)) == 1 else None


def _read(table: FileTable, names: list[str], columns: Columns) -> pd.DataFrame:
    """Under the model's names, and with its spelling of each category."""
    values = {
        c: _known(table, name, columns.levels[c], columns.gaps)
        if c in columns.levels
        else as_numbers(table, name)
        for c, name in enumerate(names)
    }
    known = columns.names if all(columns.names) else names
    return pd.DataFrame(values, table.text.index).set_axis(known, axis=1)


def _known(table: FileTable, name: str, levels: list[str], gaps: bool) -> pd.Series:
    """A category that the model has not seen is as good as missing."""
    column = categories.respelt(table.categories(name), levels)
    if len(unseen := column[column.notna() & ~column.isin(levels)]):
        fate = "went without" if gaps else "got no result for"
        table.note(
            f"{count(len(unseen), 'row')} {fate} a {name!r} that is new to the model, "
            f"such as {unseen.iloc[0]!r} on line {unseen.index[0]}. It knows {listed(levels)}."
        )
    return column.cat.set_categories(levels)


def _response(table: FileTable, name: str, ignored: list[str]) -> pd.Series | None:
    """A name such as outcome[died] says which of two categories is 1."""
    if (column := table.named(name)) is not None:
        return None if column in ignored else as_numbers(table, column)
    stem, _, level = name.removesuffix("]").rpartition("[")
    if not stem and (term := _column(table, name)):
        return None if table.terms.sources([term]) & set(ignored) else table.numbers(term)
    if not stem or (column := table.named(stem)) is None or column in ignored:
        return None
    values = categories.respelt(table.categories(column), [level])
    if len(others := values.cat.categories.difference([level])) > 1:
        raise ValueError(
            f"Besides {level!r}, the response {column!r} may have one category, but it has "
            f"{listed(list(map(repr, others)))}. Use --missing for those that mean no value."
        )
    return (values == level).astype(float).mask(values.isna())
