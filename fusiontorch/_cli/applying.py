"""Applying a saved model to a table."""

from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._cli.options import Names
from fusiontorch._cli.variables import as_numbers, complete_rows
from fusiontorch._estimators import FusionClustering
from fusiontorch._estimators.columns import Columns
from fusiontorch._outliers import LoCO
from fusiontorch._report.findings import memberships
from fusiontorch._tables import Table, categories


def columns_of(model: Any) -> dict[str, Columns]:
    """What each table argument of the model's predictions consists of."""
    if isinstance(model, LoCO | FusionClustering):
        named = hasattr(model, "feature_names_in_")
        names = list(model.feature_names_in_) if named else [""] * model.n_features_in_
        return {"X": Columns(names, {}, named=named)}
    tables = {"X": model._layout.columns}
    if getattr(model, "_structure", None) is not None:
        tables["structure"] = model._structure
    if not getattr(model, "_from_x", True):
        tables["candidates"] = model._candidates
    return tables


def read_inputs(model: Any, table: Table, listed: Names) -> dict[str, pd.DataFrame]:
    """Those tables, with the rows that are complete."""
    needed = columns_of(model)
    own = table.find("--columns", listed or [])
    if own and len(own) != len(needed["X"].names):
        raise ValueError(f"--columns lists {len(own)}, but the model has {len(needed['X'].names)}.")
    frames = {}
    for argument, columns in needed.items():
        names = own if own and argument == "X" else _find(table, columns, argument)
        frames[argument] = _read(table, names, columns)
    joined = pd.concat(frames.values(), axis=1)
    lines = complete_rows(table, joined.loc[:, ~joined.columns.duplicated()]).index
    return {argument: frame.loc[lines] for argument, frame in frames.items()}


def read_response(model: Any, table: Table, ignored: list[str]) -> pd.DataFrame | None:
    """The responses of a regression, if the table has them all."""
    if isinstance(model, LoCO | FusionClustering):
        return None
    columns = [_response(table, name, ignored) for name in model._layout.response_names]
    return None if any(column is None for column in columns) else pd.concat(columns, axis=1)


def results(model: Any, inputs: dict[str, pd.DataFrame], y: pd.DataFrame | None) -> pd.DataFrame:
    """One line for each complete row."""
    lines = inputs["X"].index

    def given(rows: Any = slice(None)) -> dict[str, Any]:
        tables = {argument: frame.loc[rows] for argument, frame in inputs.items()}
        if not hasattr(model, "feature_names_in_"):
            tables["X"] = tables["X"].set_axis(range(tables["X"].shape[1]), axis=1)
            tables["X"] = tables["X"] if tables["X"].shape[1] else tables["X"].to_numpy(float)
        return tables

    if isinstance(model, LoCO):
        scores = -model.score_samples(**given())
        return pd.DataFrame({"outlier": scores > -model.offset_, "score": scores}, lines)
    if isinstance(model, FusionClustering):
        if not hasattr(model, "probabilities_"):
            return pd.DataFrame({"group": model.predict(**given())}, lines)
        return memberships(model.predict(**given()), model.predict_proba(**given()), lines)
    labels, chances = model.predict_group(**given()), model.predict_group_proba(**given())
    if y is not None and (known := y.loc[lines].notna().all(axis=1).to_numpy()).any():
        chances[known] = model.predict_group_proba(y=y.loc[lines].to_numpy()[known], **given(known))
        labels[known] = chances[known].argmax(1)
    names = [f"predicted_{name}" for name in model._layout.response_names]
    predicted = pd.DataFrame(np.reshape(model.predict(**given()), (len(lines), -1)), lines, names)
    return memberships(labels, chances, lines).join(predicted)


def _find(table: Table, columns: Columns, argument: str) -> list[str]:
    found = [table.named(name) for name in columns.names]
    if all(found):
        return list(map(str, found))
    if columns.named:
        return [table.one("The model", name) for name in columns.names]
    if argument == "X" and len(table.names) == len(columns.names):
        return table.names
    raise ValueError(
        f"The model's {argument} had {len(columns.names)} column(s) without names. List them in "
        "order with --columns, or fit the model to data frames."
    )


def _read(table: Table, names: list[str], columns: Columns) -> pd.DataFrame:
    """Under the model's names, and with its spelling of each category."""
    values = {
        c: categories.respelt(table.categories(name), columns.levels[c])
        if c in columns.levels
        else as_numbers(table, name)
        for c, name in enumerate(names)
    }
    known = columns.names if all(columns.names) else names
    return pd.DataFrame(values, table.text.index).set_axis(known, axis=1)


def _response(table: Table, name: str, ignored: list[str]) -> pd.Series | None:
    """A name such as outcome[died] says which of two categories is 1."""
    if (column := table.named(name)) is not None:
        return None if column in ignored else as_numbers(table, column)
    stem, _, level = name.removesuffix("]").rpartition("[")
    if not stem or (column := table.named(stem)) is None or column in ignored:
        return None
    values = categories.respelt(table.categories(column), [level])
    if len(others := values.cat.categories.difference([level])) > 1:
        raise ValueError(
            f"The response {column!r} has {list(others[:4])} besides {level!r}, but the model "
            "knows two categories. Correct them, or leave the column out with --ignore."
        )
    return (values == level).astype(float).mask(values.isna())
