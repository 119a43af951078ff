"""Checking the estimators' arguments and data."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.metrics import r2_score

from fusiontorch import losses, penalties
from fusiontorch._support import checks
from fusiontorch._support.operator import ModuleT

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


def as_penalty(penalty: Any, grouping: Any = None) -> penalties.Penalty:
    """A penalty, from its name or a module. A `grouping` overrides the module's own."""
    module = _as_module("penalty", penalty, penalties.Penalty, _PENALTIES)
    if grouping is not None:
        module.grouping = as_choice("grouping", grouping, "group", "component")
    return module


def as_choice(name: str, value: Any, *choices: Any) -> Any:
    """One of some words, or of True and False."""
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        *others, last = (f'"{c}"' if isinstance(c, str) else str(c) for c in choices)
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, got {value!r}.")
    return value


def as_route(route: Any, max_rows: Any, n_jobs: Any) -> dict[str, Any]:
    """The settings that say which rows and pairs the paths run on."""
    routes = ("auto", "all pairs", "neighbours", "stratified", "divided")
    return {
        "route": as_choice("route", route, *routes),
        "max_rows": checks.as_count("max_rows", max_rows, minimum=40),
        "n_jobs": n_jobs,
    }


def as_device(device: Any, table: Any) -> torch.device:
    """Where the paths run: by default where the table is."""
    home = table.device if isinstance(table, torch.Tensor) else "cpu"
    return checks.as_device(home if device is None else device)


def as_response(table: Any) -> np.ndarray:
    """y as a float64 array of shape (n,) or (n, q)."""
    if table is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    y = checks.as_tensor("y", table)
    if y.ndim not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(f"y must have shape (n,) or (n, responses), got {tuple(y.shape)}.")
    return y.double().numpy(force=True)


def as_weights(sample_weight: Any, n: int) -> np.ndarray:
    """One weight for each of n rows, none negative and not all zero."""
    if sample_weight is None:
        return np.ones(n)
    weight = checks.as_tensor("sample_weight", sample_weight).double().cpu()
    if weight.shape not in ((), (n,)):
        raise ValueError(f"sample_weight must have shape ({n},), got {tuple(weight.shape)}.")
    return checks.as_sample_weight(weight.expand(n)[:, None]).numpy(force=True).copy()


def r_squared(y: Any, predicted: np.ndarray, sample_weight: Any) -> float:
    """Scikit-learn's own cannot read tensors on a GPU."""
    weight = as_weights(sample_weight, len(predicted))
    return float(r2_score(as_response(y), predicted, sample_weight=weight))


def _as_module(
    name: str, value: Any, kind: type[ModuleT], named: Mapping[str, Callable[[], ModuleT]]
) -> ModuleT:
    if isinstance(value, kind):
        return copy.deepcopy(value).to("cpu", torch.float64)
    if isinstance(value, str) and value.lower() in named:
        return named[value.lower()]()
    choices = ", ".join(map(repr, named))
    raise ValueError(f"{name} must be one of {choices}, or a {kind.__name__}; got {value!r}.")
