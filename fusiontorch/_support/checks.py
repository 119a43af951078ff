"""Turning users' data into tensors, with errors that name the argument and the cause."""

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fusiontorch._support.frames import as_pandas, has_index
from fusiontorch._support.messages import message


def as_tensor(name: str, value: Any, gaps: bool = False) -> Tensor:
    """Return finite floating-point data. Float tensors keep their dtype; the rest is float64.

    With `gaps`, it may also have NaN.
    """
    if isinstance(value := as_pandas(value), Tensor):
        tensor = _from_tensor(name, value)
    else:
        tensor = torch.from_numpy(_as_float_array(name, value))
    _require_finite(
        name, tensor.where(~tensor.isnan(), 0.0) if gaps else tensor, column_names(value)
    )
    return tensor


def as_matrix(name: str, value: Any) -> Tensor:
    """Return (rows, columns) data; a vector is one column."""
    tensor = as_tensor(name, value)
    if tensor.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector or a matrix with one row per observation, "
            f"got shape {tuple(tensor.shape)}."
        )
    return tensor[:, None] if tensor.ndim == 1 else tensor


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        text = f"<{name}> must be a whole number of at least {minimum}, got {{value!r}}."
        raise ValueError(message("count", text, value=value))
    return int(value)


def as_step(step: Tensor | float, like: Tensor) -> Tensor:
    """Return the step of a prox as one value for each row of `like` (..., k), shaped (..., 1)."""
    rows = like.shape[:-1]
    if isinstance(step, numbers.Real):
        valid, steps = 0 <= float(step) < math.inf, like.new_full((), float(step))
    else:
        steps = torch.as_tensor(step, dtype=like.dtype, device=like.device)
        # Reading the values would make any other device wait.
        valid = steps.device.type != "cpu" or bool(((steps >= 0) & (steps < math.inf)).all())
    if not valid:
        raise ValueError(f"step must be finite and not negative, got {step}.")
    try:
        return (steps if steps.ndim == like.ndim else steps[..., None]).expand(*rows, 1)
    except RuntimeError:
        raise ValueError(
            f"step must be one number or one per row, shape {tuple(rows)}; "
            f"got shape {tuple(steps.shape)}."
        ) from None


def as_sample_weight(column: Tensor) -> Tensor:
    """Return a column (n, 1) of weights as a vector."""
    if column.shape[1] != 1:
        raise ValueError(f"sample_weight must have one value per row, got {column.shape[1]}.")
    if len(negative := (column < 0).nonzero()):
        row = int(negative[0, 0])
        text = "<sample_weight> must not be negative, but <row> {row} has {value:g}."
        raise ValueError(message("weights", text, row=row, value=column[row].item()))
    if not column.any():
        text = "<sample_weight> is zero for every row; at least one must be positive."
        raise ValueError(message("weights", text))
    return column[:, 0]


def as_device(device: Any) -> torch.device:
    """Return a device that exists on this machine."""
    try:
        device = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f'device must be "cpu", "cuda" or "cuda:N", got {device!r}.') from None
    if device.type == "mps":
        raise ValueError('device is "mps", which lacks the float64 that a solve needs. Use "cpu".')
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        cause = (
            f"torch sees {torch.cuda.device_count()} GPU(s)"
            if torch.version.cuda
            else f"this build of torch ({torch.__version__}) has no CUDA support"
        )
        raise ValueError(f'device is "{device}", but CUDA is not available: {cause}. Use "cpu".')
    return device


def column_names(table: Any) -> list[str] | None:
    """The column names of a data frame, or None for anything else."""
    columns = getattr(as_pandas(table), "columns", None)
    return None if columns is None else [str(column) for column in columns]


def describe_columns(name: str, table: Any, count: int) -> list[str]:
    """What an error message calls each column of the argument `name`."""
    labels: Sequence[object] = column_names(table) or range(count)
    return [f"column {label!r} of {name}" for label in labels]


def require_same_index(tables: dict[str, Any]) -> None:
    """Refuse pandas objects that hold the same rows in different orders."""
    indexed = [(name, table.index) for name, table in tables.items() if has_index(table)]
    for (first, index), (second, other) in itertools.pairwise(indexed):
        if not index.equals(other) and index.isin(other).all() and other.isin(index).all():
            raise ValueError(
                f"{first} and {second} have the same index in different orders, and rows are "
                f"matched by position. Align them with {second}.loc[{first}.index]."
            )


def require_independent(design: Tensor, descriptions: Sequence[str], cure: str) -> None:
    """Refuse a design in which some column is a combination of the columns before it."""
    n, width = design.shape
    if n < width:
        raise ValueError(
            f"{n} row(s) cannot determine {width} coefficients. Add rows or drop columns{cure}."
        )
    columns = design.detach().cpu().double()
    columns = columns / columns.abs().amax(0).clamp_min(torch.finfo(columns.dtype).tiny)
    lengths = columns.norm(dim=0)
    triangle = torch.linalg.qr(columns, mode="r").R
    # Rounding leaves an exactly dependent column a remainder of a few units in the last place.
    noise = max(1e-11, 4 * torch.finfo(design.dtype).eps)
    dependent = (triangle.diagonal().abs() <= noise * lengths).nonzero()
    if not len(dependent):
        return
    k = int(dependent[0])
    if lengths[k] == 0 or (columns[:, k] == columns[0, k]).all():
        cause: str = "is constant"
    else:
        mix = torch.linalg.solve_triangular(triangle[:k, :k], triangle[:k, k : k + 1], upper=True)
        used = (mix[:, 0].abs() * lengths[:k] > 1e-4 * lengths[k]).nonzero()[:, 0]
        others = {f"other{j}": descriptions[j] for j in used.tolist()}
        cause = message(
            "cause", "is collinear with " + " and ".join(f"{{{name}}}" for name in others), **others
        )
    text = (
        "The coefficient of {column} cannot be determined, because the column {cause}. "
        "Drop it{cure}."
    )
    raise ValueError(message("collinear", text, column=descriptions[k], cause=cause, cure=cure))


def _from_tensor(name: str, tensor: Tensor) -> Tensor:
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} is sparse; pass dense data, for example with .to_dense().")
    if tensor.is_complex():
        raise ValueError(f"Complex data not supported: {name} must be real.")
    if not tensor.is_floating_point():
        return tensor.double()
    if tensor.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} has dtype {tensor.dtype}; convert it to float32 or float64.")
    return tensor


def _as_float_array(name: str, value: Any) -> np.ndarray:
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is sparse; pass dense data, for example with .toarray().")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values. Drop or fill those rows.")
    if hasattr(value, "isna"):
        return _from_pandas(name, value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. Convert them to numbers, such as days.")
    try:
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must hold numbers: {error}") from None


def _from_pandas(name: str, table: Any) -> np.ndarray:
    if table.ndim == 2:
        columns = [
            _from_pandas(f"column {label!r} of {name}", column) for label, column in table.items()
        ]
        return np.column_stack(columns) if columns else np.empty((len(table), 0))
    if table.dtype.kind in "cmM":
        return _as_float_array(name, np.empty(0, dtype=f"{table.dtype.kind}8"))  # raises
    try:
        return table.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The values in {name} are not numbers ({error}). Drop the column, or encode "
            "categories with pandas.get_dummies(..., drop_first=True)."
        ) from None


def _require_finite(name: str, tensor: Tensor, columns: list[str] | None) -> None:
    bad = ~tensor.isfinite()
    if not bad.any():
        return
    index = bad.nonzero()[0].tolist()
    kind = "NaN (a missing value)" if tensor[tuple(index)].isnan() else "an infinite value (inf)"
    place = ("", " at <row> {row}", " at <row> {row}, column {column!r}")[min(len(index), 2)]
    values = dict(zip(("row", "column"), index, strict=False))
    values |= {"column": columns[index[1]]} if columns and len(index) > 1 else {}
    text = (
        f"<{name}> contains {kind}{place}; {int(bad.sum())} value(s) in all are not finite. "
        "Drop or fill those rows."
    )
    raise ValueError(message("not finite", text, **values))
