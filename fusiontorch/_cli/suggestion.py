"""The command to try next: the same one, with what the findings and the table call for."""

from typing import Any

import pandas as pd
import typer

from fusiontorch._cli.output import command_line
from fusiontorch._cli.variables import ModelData
from fusiontorch._report.cautions import Caution

_NOT_REPEATED = ("out", "overwrite", "json")


def next_command(context: typer.Context, data: ModelData, caution: Caution | None) -> str | None:
    """None if there is nothing to change, or if this command lacks an option for it."""
    changes = {} if caution is None else _heeding(caution, data, context.params)
    if len(data.likely_units) == 1:
        changes["units"] = data.likely_units[0]
    if not changes or not changes.keys() <= context.params.keys():
        return None
    return command_line(context, **dict.fromkeys(_NOT_REPEATED) | changes)


def splits_units(units: pd.Series, groups: pd.Series) -> bool:
    """Whether, in most units, the commonest group has under two thirds of the rows."""
    counts = groups.groupby(units).value_counts(normalize=True)
    return bool(counts.groupby(level=0).max().median() < 2 / 3)


def _heeding(caution: Caution, data: ModelData, given: dict[str, Any]) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    lists = {"response": list(data.y), "covariates": list(data.X), "varying": data.varying}
    for role, names in lists.items() if caution.transforms else ():
        terms = filter(None, (caution.transforms.get(name, name) for name in names))
        if set(names) & set(caution.transforms) or role == "covariates":
            changes[role] = [",".join(terms) or "none"]
    if list(given.get("varying") or ()) == ["all"]:
        changes.pop("varying", None)
    for option, value in caution.options.items():
        if isinstance(value, list):  # a list of columns grows
            earlier = [names for names in given.get(option) or () if names != "none"]
            value = [",".join([*earlier, *value])]
        changes[option] = value
    return changes
