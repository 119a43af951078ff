"""Iteratively reweighted least squares."""

import torch
from torch import Tensor

from fusiontorch import losses
from fusiontorch._operator import replaced
from fusiontorch._problem import Problem
from fusiontorch.splitting._base import State, largest, worst
from fusiontorch.splitting._nested import Nested, NestedMemory

_KINK_STIFFNESS = 10.0  # the largest weight, in typical weights


class IRLS(Nested):
    """Replaces the loss by a weighted sum of squares with the same gradient.

    Args:
        inner: solves each weighted least-squares stand-in. The default is ``ADMM()``.

    Example:
        >>> import fusiontorch as ft
        >>> y = [0.0, 0.2, 0.1, 9.0]
        >>> problem = ft.Problem(y, loss=ft.losses.Huber(0.3), fusion=ft.penalties.L1(lam=1.0))
        >>> ft.Solver(IRLS(ft.splitting.ADMM())).solve(problem).theta[0].round(decimals=4)
        tensor([[0.2000]], dtype=torch.float64)
    """

    def objection(self, problem: Problem) -> str | None:
        return self.inner.objection(replaced(problem, loss=losses.Squared()))

    def forward(self, problem: Problem, state: State) -> State:
        memory: NestedMemory = state.memory
        eta = problem.predictor(state.theta, state.beta, state.shift)
        weight, gradient = self._parabola(problem, state, eta)  # (n, 1), (n, q)
        stand_in = replaced(
            problem,
            loss=losses.Squared(),
            y=eta - gradient / weight,
            sample_weight=problem.sample_weight * weight[:, 0],
        )
        after, inner_residual = self._solve(stand_in, state, memory)

        # The stand-in balanced the penalties with these forces. They must be the loss's own.
        moved = problem.predictor(after.theta, after.beta, after.shift)
        used = gradient + weight * (moved - eta)
        memory.notes = used
        memory.residual = worst(inner_residual, self._mismatch(problem, after, moved, used))
        return after

    def _parabola(self, problem: Problem, state: State, eta: Tensor) -> tuple[Tensor, Tensor]:
        loss, y = problem.loss, problem.y
        typical = _typical_weight(problem, state)
        if loss.smooth:
            return loss.weight(eta, y).clamp_min(1e-6 * typical)[:, None], loss.gradient(eta, y)
        # A kink has infinite weight. Round it off with the Moreau envelope, centred on the last
        # forces as in the method of multipliers, so that the rounding leaves no bias.
        stiffness = _KINK_STIFFNESS * typical
        ahead = eta if state.memory.notes is None else eta + state.memory.notes / stiffness
        nearest = loss.prox(ahead, y, 1 / stiffness)
        weight = 1 / (1 / stiffness + 1 / loss.weight(nearest, y))
        return weight[:, None], stiffness * (ahead - nearest)

    def _mismatch(self, problem: Problem, state: State, eta: Tensor, used: Tensor) -> float:
        loss, y = problem.loss, problem.y
        if loss.smooth:
            error = problem.sample_weight[:, None] * (used - loss.gradient(eta, y))
            return largest(error).item() / state.scale.force
        step = 1 / _typical_weight(problem, state)
        error = eta - loss.prox(eta + step * used, y, step)
        return (
            largest(torch.where(problem.sample_weight[:, None] > 0, error, 0)).item()
            / state.scale.eta
        )


def _typical_weight(problem: Problem, state: State) -> float:
    return state.scale.force / state.scale.eta / problem.sample_weight.mean().item()
