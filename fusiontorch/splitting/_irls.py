"""Iteratively reweighted least squares."""

import torch
from torch import Tensor

from fusiontorch import losses
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import replaced
from fusiontorch.splitting._base import State, largest, worst
from fusiontorch.splitting._model_check import rise_above_tangent
from fusiontorch.splitting._nested import Nested, NestedMemory

# In typical weights.
_SMALLEST_WEIGHT = 1e-6
_KINK_WEIGHT = 10.0

_MAX_RETRIES = 30


class IRLS(Nested):
    """Replaces the loss by a weighted sum of squares with the same gradient.

    For a GLM this is Newton's method. A step that the loss does not bear out is taken again with
    heavier weights on the rows at fault.

    Args:
        inner: solves each weighted least-squares stand-in. The default is ``ADMM()``.

    Examples:
        >>> import fusiontorch as ft
        >>> y = [0.0, 0.2, 0.1, 9.0]
        >>> problem = ft.Problem(y, loss=ft.losses.Huber(0.3), fusion=ft.penalties.L1(lam=1.0))
        >>> ft.Solver(IRLS(ft.splitting.ADMM())).solve(problem).theta[0].round(decimals=4)
        tensor([[0.2000]], dtype=torch.float64)
    """

    def objection(self, problem: Problem) -> str | None:
        return self.inner.objection(replaced(problem, loss=losses.Squared()))

    def forward(self, problem: Problem, state: State) -> State:
        eta = problem.predictor(state.theta, state.beta, state.shift)
        typical = state.scale.force / state.scale.eta / problem.sample_weight.mean().item()
        step = self._smooth_step if problem.loss._is_smooth(problem.y) else self._kinked_step
        return step(problem, state, eta, typical)

    def _notes(self, problem: Problem, state: State) -> Tensor:
        """A floor under each row's weight or, for a loss with a kink, each row's multiplier."""
        if isinstance(state.memory, NestedMemory):
            return state.memory.notes
        smooth = problem.loss._is_smooth(problem.y)
        return torch.zeros_like(problem.sample_weight if smooth else problem.y)

    def _smooth_step(self, problem: Problem, state: State, eta: Tensor, typical: float) -> State:
        memory: NestedMemory = state.memory
        loss, y, counts = problem.loss, problem.y, problem.sample_weight
        gradient, natural = loss.gradient(eta, y), loss.weight(eta, y)
        for _ in range(_MAX_RETRIES):
            weight = torch.maximum(natural, memory.notes).clamp_min(_SMALLEST_WEIGHT * typical)
            after, moved, inner_residual = self._reweighted(problem, state, eta, weight, gradient)
            rise = rise_above_tangent(problem, eta, gradient, moved)
            squares = (moved - eta).square().sum(1)
            if not counts @ rise > 0.75 * (counts @ (weight * squares)):
                break
            memory.notes = (2 * rise / squares).nan_to_num(0).clamp(weight, 10 * weight)
        memory.notes = memory.notes / 4

        # The stand-in balanced the penalties with these forces. They must be the loss's own.
        used = gradient + weight[:, None] * (moved - eta)
        error = largest(counts[:, None] * (used - loss.gradient(moved, y)))
        memory.residual = worst(inner_residual, error.item() / state.scale.force)
        return after

    def _kinked_step(self, problem: Problem, state: State, eta: Tensor, typical: float) -> State:
        """A kink has infinite weight. The Moreau envelope rounds it off, around the last forces
        as in the method of multipliers, so that the rounding leaves no bias.
        """
        memory: NestedMemory = state.memory
        loss, y, stiffness = problem.loss, problem.y, _KINK_WEIGHT * typical
        ahead = eta + memory.notes / stiffness
        nearest = loss.prox(ahead, y, 1 / stiffness)
        weight = torch.full_like(problem.sample_weight, stiffness)
        if loss._clip() is not None:  # only then is its weight known to bound it
            weight = 1 / (1 / weight + 1 / loss.weight(nearest, y))
        gradient = stiffness * (ahead - nearest)
        after, moved, inner_residual = self._reweighted(problem, state, eta, weight, gradient)

        memory.notes = used = gradient + weight[:, None] * (moved - eta)
        error = moved - loss.prox(moved + used / typical, y, 1 / typical)
        error = largest(error * (problem.sample_weight[:, None] > 0))
        memory.residual = worst(inner_residual, error.item() / state.scale.eta)
        return after

    def _reweighted(
        self, problem: Problem, state: State, eta: Tensor, weight: Tensor, gradient: Tensor
    ) -> tuple[State, Tensor, float]:
        """Solve the stand-in; return its state, its η and its residual."""
        stand_in = replaced(
            problem,
            loss=losses.Squared(),
            y=eta - gradient / weight[:, None],
            sample_weight=problem.sample_weight * weight,
        )
        after, residual = self._solve(stand_in, state, state.memory)
        return after, problem.predictor(after.theta, after.beta, after.shift), residual
