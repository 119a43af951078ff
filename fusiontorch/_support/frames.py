"""Data frames of any library, read through Narwhals as the pandas ones that the rest expects."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

_POSITIONAL = "fusiontorch: no index"
_PLAIN = ("builtins", "numpy", "torch", "pandas", "scipy", "fusiontorch", "sklearn", "matplotlib")


def as_pandas(value: Any) -> Any:
    """A Polars or Arrow table or column, or another that Narwhals knows. The rest is unchanged."""
    if (library := type(value).__module__.partition(".")[0]) in _PLAIN:
        return value
    import narwhals.stable.v1 as nw

    table = nw.from_native(
        _chunked(value) if library == "pyarrow" else value, pass_through=True, allow_series=True
    )
    if isinstance(table, nw.LazyFrame):
        raise TypeError("The table is lazy, and has no values yet. Call .collect() on it first.")
    if not isinstance(table, nw.DataFrame | nw.Series):
        return value
    frame = table.to_frame() if isinstance(table, nw.Series) else table
    dates = [nw.col(name).cast(nw.Datetime()) for name, t in frame.schema.items() if t == nw.Date]
    result = (frame.with_columns(dates) if dates else frame).to_pandas()
    for name, kind in frame.schema.items():
        if kind == nw.Categorical and library == "polars":  # it has no order, as an Enum has
            result[name] = result[name].cat.reorder_categories(sorted(result[name].cat.categories))
    if isinstance(table, nw.Series):
        result = result.iloc[:, 0].rename(table.name or None)
    result.attrs[_POSITIONAL] = True
    return result


def has_index(table: Any) -> bool:
    """Whether its rows have labels of the user's."""
    return hasattr(table, "iloc") and _POSITIONAL not in table.attrs


def taking_frames(function: FunctionT) -> FunctionT:
    """The function, with every argument passed through `as_pandas`."""

    @functools.wraps(function)
    def wrapper(*arguments: Any, **named: Any) -> Any:
        return function(*map(as_pandas, arguments), **{k: as_pandas(v) for k, v in named.items()})

    return cast(FunctionT, wrapper)


def _chunked(value: Any) -> Any:
    """Narwhals knows Arrow's tables and columns, but not their single chunks."""
    import pyarrow as pa

    if isinstance(value, pa.RecordBatch):
        return pa.Table.from_batches([value])
    return pa.chunked_array([value]) if isinstance(value, pa.Array) else value
