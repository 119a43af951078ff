"""Checking the estimators' arguments and data."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from fusiontorch import _checks, losses, penalties

ModuleT = TypeVar("ModuleT", bound=torch.nn.Module)

_LOSSES: dict[str, Callable[[], losses.Loss]] = {
    "squared": losses.Squared,
    "huber": losses.Huber,
    "l1": losses.L1,
    "quantile": losses.Quantile,
    "tukey": losses.Tukey,
}
_PENALTIES: dict[str, Callable[[], penalties.Penalty]] = {
    "l1": partial(penalties.L1, 1.0),
    "mcp": partial(penalties.MCP, 1.0),
    "scad": partial(penalties.SCAD, 1.0),
    "l0": partial(penalties.L0, 1.0),
}


def as_loss(loss: Any) -> losses.Loss:
    """A loss of the residual, from its name or a module."""
    module = _as_module("loss", loss, losses.Loss, _LOSSES)
    # Standardising y is harmless only if the loss sees nothing but y − η.
    eta, y = torch.tensor([[[0.3], [0.9]], [[0.8], [0.2]]], dtype=torch.float64)
    if not torch.allclose(module(eta, y), module(eta + 1.5, y + 1.5)):
        raise ValueError(
            f"loss must depend on the residual alone, and {module} does not. Use it in a "
            "fusiontorch.Problem instead."
        )
    return module


def as_penalty(penalty: Any) -> penalties.Penalty:
    """A penalty, from its name or a module."""
    return _as_module("penalty", penalty, penalties.Penalty, _PENALTIES)


def as_covariates(table: Any, rows: int | None = None) -> np.ndarray:
    """X as a float64 matrix. None is a matrix without columns, if the rows are known."""
    if table is None:
        if rows is None:
            raise ValueError("X is None. For a model without covariates, pass np.empty((n, 0)).")
        return np.empty((rows, 0))
    x = _checks.as_tensor("X", table)
    if x.ndim != 2:
        raise ValueError(
            f"X must have one row per observation and one column per covariate, got shape "
            f"{tuple(x.shape)}. Reshape your data: for one covariate, pass df[['name']] or "
            "x.reshape(-1, 1)."
        )
    if rows is not None and len(x) != rows:
        raise ValueError(f"X has {len(x)} rows but y has {rows}.")
    return x.double().numpy(force=True)


def as_response(column: Any) -> np.ndarray:
    """y as a float64 array of shape (n,) or (n, 1)."""
    if column is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    y = _checks.as_tensor("y", column)
    if y.ndim == 0 or y.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"y must be one column, got shape {tuple(y.shape)}. For several responses, use "
            "fusiontorch.Problem and Solver."
        )
    return y.double().numpy(force=True)


def require_estimable(table: Any, x: np.ndarray) -> None:
    """Refuse data from which the slopes and the noise cannot both be estimated."""
    n, p = x.shape
    if n < max(3, p + 2):
        raise ValueError(
            f"X and y have {n} sample(s), but an intercept, {p} slope(s) and the noise need at "
            f"least {max(3, p + 2)}. Add rows{' or drop columns' if p else ''}."
        )
    names = ["the intercept", *_checks.describe_columns("X", table, p)]
    design = torch.from_numpy(np.column_stack([np.ones(n), x]))
    if getattr(table, "dtype", None) in (torch.float32, np.float32):
        design = design.float()  # collinear up to its own rounding
    _checks.require_independent(design, names, cure="")


def _as_module(
    name: str, value: Any, kind: type[ModuleT], named: Mapping[str, Callable[[], ModuleT]]
) -> ModuleT:
    if isinstance(value, kind):
        return copy.deepcopy(value).to("cpu", torch.float64)
    if isinstance(value, str) and value.lower() in named:
        return named[value.lower()]()
    choices = ", ".join(map(repr, named))
    raise ValueError(f"{name} must be one of {choices}, or a {kind.__name__}; got {value!r}.")
