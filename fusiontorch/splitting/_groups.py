"""Reading the subgroups off a state."""

import numpy as np
import torch
from torch import Tensor

from fusiontorch._kernels import fused_labels
from fusiontorch._solve.problem import Problem
from fusiontorch._support.devices import uploaded
from fusiontorch.splitting._base import Scheme, State

_NEGLIGIBLE = 1e-10  # of the heaviest edge
_COARSEST = 1e-2  # of the scale: a run that stopped early must not pass for one group


def conclude(
    scheme: Scheme, problem: Problem, state: State, accuracy: float
) -> tuple[Tensor, Tensor, float]:
    """Θ, the labels and the objective, where the scheme has left the state."""
    if shortcut := scheme._conclude(problem, state):
        return state.theta, *shortcut
    theta, labels = fuse(problem, state, accuracy)
    return theta, labels, problem(theta, state.beta, state.shift).item()


def fuse(problem: Problem, state: State, accuracy: float) -> tuple[Tensor, Tensor]:
    """Θ with its fused entries made exactly equal, and each row's label.

    Rows fuse along edges whose ends agree to within the `accuracy` of the run.
    """
    rows, resolution = state.theta.flatten(1), _resolution(state, accuracy)
    if state.exact:
        return state.theta, _labels(problem, rows, resolution)
    parts = _parts(problem, rows)
    labels = [_labels(problem, part, resolution) for part in parts]
    rows = torch.cat([_group_means(*pair) for pair in zip(parts, labels, strict=True)], dim=1)
    return rows.reshape(state.theta.shape), (
        labels[0] if len(labels) == 1 else _labels(problem, rows, 0.0)
    )


def has_gap_within(problem: Problem, state: State, accuracy: float, radius: float) -> bool:
    """Whether some edge joins rows that have not fused but are closer than `radius`."""
    return any(
        _labels(problem, part, radius).max()
        < _labels(problem, part, _resolution(state, accuracy)).max()
        for part in _parts(problem, state.theta.flatten(1))
    )


def count_components(problem: Problem) -> int:
    """The fewest groups that the graph allows. An edge too light for any sane λ joins nothing."""
    edges, weights = problem.graph._listed()
    if edges is None or weights is None:
        return 1
    heavy = edges[weights >= _NEGLIGIBLE * weights.max()] if len(edges) else edges
    return int(fused_labels(np.zeros((problem.n_units, 1)), heavy.numpy(force=True), 0.0).max()) + 1


def first_members(labels: np.ndarray, count: int) -> np.ndarray:
    """The first entry with each label."""
    members = np.empty(count, np.int64)
    members[labels[::-1]] = np.arange(len(labels) - 1, -1, -1)
    return members


def _resolution(state: State, accuracy: float) -> float:
    if state.exact:
        return 0.0
    rounding = 4 * torch.finfo(state.theta.dtype).eps * state.theta.abs().median().item()
    return max(min(4 * accuracy, _COARSEST) * state.scale.theta, rounding)


def _parts(problem: Problem, rows: Tensor) -> tuple[Tensor, ...]:
    """The blocks of columns that fuse as one."""
    return (rows,) if problem.fusion.grouping == "group" else rows.split(1, dim=1)


def _labels(problem: Problem, rows: Tensor, resolution: float) -> Tensor:
    labels = problem.graph._fused(rows.numpy(force=True), resolution)
    return uploaded(labels, rows)


def _group_means(rows: Tensor, labels: Tensor) -> Tensor:
    counts = torch.bincount(labels)
    sums = rows.new_zeros(len(counts), rows.shape[1], dtype=torch.float64)
    return (sums.index_add_(0, labels, rows.double()) / counts[:, None]).to(rows.dtype)[labels]
