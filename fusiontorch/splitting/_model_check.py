"""The test that a step on a quadratic model of the loss was short enough."""

import torch
from torch import Tensor

from fusiontorch._solve.problem import Problem


def rise_above_tangent(problem: Problem, eta: Tensor, gradient: Tensor, moved: Tensor) -> Tensor:
    """How far each row's loss at `moved` lies above its tangent at η, (n,).

    For tiny moves the loss's values are all rounding, so the change in its gradient stands in.
    """
    loss, y, move = problem.loss, problem.y, moved - eta
    before, after = loss(eta, y), loss(moved, y)
    noise = 16 * torch.finfo(eta.dtype).eps * (before.abs() + after.abs() + eta.abs().sum(1))
    from_values = after - before - (gradient * move).sum(1) - noise
    from_slopes = 0.5 * ((loss.gradient(moved, y) - gradient) * move).sum(1)
    largest = torch.finfo(eta.dtype).max / (4 * problem.n)
    return torch.maximum(from_values, from_slopes).nan_to_num(largest, largest)
