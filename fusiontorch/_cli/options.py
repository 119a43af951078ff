"""The options that several commands have."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

Family = StrEnum(
    "Family", ["gaussian", "logistic", "binomial", "poisson", "negative_binomial", "gamma"]
)
Intercept = StrEnum("Intercept", ["auto", "group", "common", "fixed", "random"])
Loss = StrEnum("Loss", ["huber", "squared", "l1", "tukey", "quantile"])
Scoring = StrEnum("Scoring", ["multiscale", "published"])
Penalty = StrEnum("Penalty", ["mcp", "scad", "l1", "l0"])

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def column_list(text: str) -> Any:
    """An option that lists columns with commas, and may be repeated."""
    return typer.Option(metavar="A,B", help=text, show_default=False)


def _reading(metavar: str | None, text: str, *flags: str, **settings: Any) -> Any:
    return typer.Option(
        *flags, metavar=metavar, help=text, rich_help_panel="Reading the file", **settings
    )


def _output(text: str, flag: str, **settings: Any) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="Output", **settings)


def _as_separator(value: str | None) -> str | None:
    value = _SEPARATORS.get(str(value).lower(), value)
    if value is not None and (len(value) != 1 or value in '"\r\n'):
        raise typer.BadParameter("give one character, or tab or space.")
    return value


def _as_decimal(value: str | None) -> str | None:
    value = {"point": ".", "comma": ","}.get(str(value), value)
    if value not in (None, ".", ","):
        raise typer.BadParameter("give . or ,")
    return value


def _response(text: str, metavar: str = "A", **settings: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="The response", **settings)


def as_limits(text: str) -> str | tuple[float | None, float | None] | None:
    """The estimators' `limits`, from the option."""
    ends = [end.strip().lower() for end in text.split(",")]
    if ends in (["auto"], ["none"]):
        return "auto" if ends == ["auto"] else None
    try:
        floor, ceiling = (None if end in ("", "none") else float(end) for end in ends)
    except ValueError:
        hint = "give a floor and a ceiling, such as 0,100 or 0,none; or auto, or none."
        raise typer.BadParameter(hint, param_hint="--limits") from None
    return floor, ceiling


Names = list[str] | None
Exposure = Annotated[str | None, _response("The time or size over which each count was taken.")]
Trials = Annotated[str | None, _response("The trials among which the response counts successes.")]
Offset = Annotated[str | None, _response("A known part of each row's linear predictor.")]
Censored = Annotated[str | None, _response("Yes where the response is only a lower bound.")]
Limits = Annotated[
    str, _response("Where it is cut off, such as 0,100 or 0,none. Or auto, or none.", "LOW,HIGH")
]
Units = Annotated[
    str | None, typer.Option(metavar="A", help="The column that names each row's subject or firm.")
]
Coordinates = Annotated[Names, column_list("Where each row lies: on a map, or with one, in time.")]
File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="A table: CSV, xlsx, Parquet, JSON, Stata, SPSS or SAS; - reads a pipe.",
    ),
]
Groups = Annotated[
    int | None, typer.Option(min=1, metavar="K", help="The number of groups, if you know it.")
]
LossOption = Annotated[
    Loss | None,
    typer.Option(
        case_sensitive=False,
        metavar="L",
        help=f"Steers the search for groups: {', '.join(Loss)}. By default, huber.",
    ),
]
Weights = Annotated[str | None, typer.Option(metavar="A", help="A column of weights for the rows.")]
PenaltyOption = Annotated[
    Penalty, typer.Option(case_sensitive=False, metavar="P", help=f"{', '.join(Penalty)}.")
]
Covariates = Annotated[
    Names,
    column_list(
        "The columns that explain it, or none. By default, all that can. Also log(x), "
        "sqrt(x), square(x), spline(x) and a:b, in quotes."
    ),
]
Columns = Annotated[Names, column_list("The columns to use. By default, all that can serve.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Seeds the search.")]
Device = Annotated[str, typer.Option(metavar="NAME", help="Where the paths run: cpu or cuda.")]


@dataclass(frozen=True, kw_only=True)
class Shared:
    """The options of every command that reads a table."""

    out: Annotated[
        Path | None, _output("Write the results to this folder.", "--out", metavar="DIR")
    ] = None
    overwrite: Annotated[bool, _output("Replace earlier results there.", "--overwrite")] = False
    json: Annotated[bool, _output("Print one JSON object instead of text.", "--json")] = False
    ignore: Annotated[Names, _reading("A,B", "Columns to leave out.")] = None
    categorical: Annotated[Names, _reading("A,B", "Columns whose numbers are codes.")] = None
    missing: Annotated[Names, _reading("TEXT", "One more marker of a missing value.")] = None
    not_missing: Annotated[Names, _reading("TEXT", "A marker, such as NA, that is a category.")] = (
        None
    )
    keep_case: Annotated[
        bool, _reading(None, "Tell categories apart by letter case.", "--keep-case")
    ] = False
    header_row: Annotated[
        int | None, _reading("N", "The line with the names; 0 if there is none.", min=0)
    ] = None
    names: Annotated[str | None, _reading("A,B", "A name for every column.")] = None
    separator: Annotated[
        str | None, _reading("CHAR", "Such as ; or tab or space.", callback=_as_separator)
    ] = None
    decimal: Annotated[
        str | None, _reading("MARK", "The decimal mark: . or ,", callback=_as_decimal)
    ] = None
    encoding: Annotated[str | None, _reading("NAME", "Such as utf-8 or cp1251.")] = None
    sheet: Annotated[str | None, _reading("NAME", "A workbook's sheet, or a zip's file.")] = None


@dataclass(frozen=True)
class Method:
    """The options that choose and set an estimator."""

    seed: int
    device: str
    groups: int | None
    penalty: str = "mcp"
    loss: str | None = None
    quantile: float | None = None
    family: str | None = None
    intercept: str = "auto"
    limits: Any = "auto"
    share: float | None = None
    neighbours: int | None = None
    scoring: str = "multiscale"


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `Shared` in place of the command's argument `shared`."""
    fields = inspect.signature(Shared).parameters
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "shared"]

    @wraps(command)
    def wrapper(**values: Any) -> None:
        shared = Shared(**{name: values.pop(name) for name in fields})
        command(shared=shared, **values)

    parameters = [*own, *fields.values()]
    vars(wrapper)["__signature__"] = inspect.Signature(parameters)
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
