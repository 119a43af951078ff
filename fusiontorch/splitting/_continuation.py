"""Penalties that jump, or are infinitely steep, at zero."""

import torch

from fusiontorch import penalties
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import replaced
from fusiontorch._support.order import median_along
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Chord
from fusiontorch.splitting._base import Scheme, State, worst
from fusiontorch.splitting._groups import has_gap_within
from fusiontorch.splitting._lla import LLA
from fusiontorch.splitting._nested import Nested, NestedMemory, penalty_terms

_SETTLED = 1e-3  # an inner residual at which the groups have stopped changing


class Continuation(Nested):
    """Solves L0 and other penalties that are infinitely steep at zero.

    Up to some radius the penalty is replaced by its chord, whose slope is finite. The radius
    starts where fusing two lone rows just pays, and halves until no nonzero difference lies
    inside it. The stand-in then agrees with the penalty, so its solution is a local minimum of
    the true objective.

    Args:
        inner: solves each concave stand-in. The default is ``LLA(ADMM())``.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([0.0, 0.2, 5.0, 5.2], fusion=ft.penalties.L0(lam=0.5))
        >>> ft.Solver(Continuation()).solve(problem).labels
        tensor([0, 0, 1, 1])
    """

    def __init__(self, inner: Scheme | None = None) -> None:
        super().__init__(LLA() if inner is None else inner)

    def objection(self, problem: Problem) -> str | None:
        chords = {name: Chord(getattr(problem, name), 1.0) for name in _steep_terms(problem)}
        return self.inner.objection(replaced(problem, **chords))

    def forward(self, problem: Problem, state: State) -> State:
        memory: NestedMemory = state.memory
        chords: dict[str, Chord] = memory.notes
        after, residual = self._solve(replaced(problem, **chords), state, memory)
        memory.residual = residual
        for name, chord in chords.items():
            if _lies_on_chord(problem, name, after, chord, residual):
                memory.residual = worst(residual, _SETTLED)
                if residual <= _SETTLED:
                    chords[name] = Chord(chord.original, chord.radius / 2)
        return after

    def _notes(self, problem: Problem, state: State) -> dict[str, Chord]:
        terms = {name: getattr(problem, name) for name in _steep_terms(problem)}
        return {
            name: Chord(term, BreakEven(problem, name, state).radius(term))
            for name, term in terms.items()
        }


class BreakEven:
    """The size below which removing one difference, coefficient or shift is worth its loss."""

    @torch.no_grad()
    def __init__(self, problem: Problem, name: str, state: State) -> None:
        scale, y = state.scale, problem.y[:: max(1, problem.n // 16)].double()
        best, weight = problem.loss._best_fit(y), problem.sample_weight.mean().item()
        per_unit = 1.0  # the change in η when the term's argument changes by 1
        if name == "fusion":
            per_unit = scale.eta / scale.theta
            weight *= problem.n / problem.n_units
            weight *= 2 * problem.graph.n_edges / (problem.graph.degree().sum().item() or 1.0)
        elif name == "sparsity" and problem.p:
            per_unit = problem.common.std(0, correction=0).mean().item() or 1.0
            weight *= problem.n
        eta = problem.predictor(state.theta, state.beta, state.shift)
        span = 4 * max((eta.max() - eta.min()).item(), scale.eta)
        moves = span * torch.logspace(-12, 0, 1200, dtype=y.dtype, device=y.device)
        direction = torch.eye(problem.q, dtype=y.dtype, device=y.device)[0]
        nudges = (moves[:, None, None] * direction).expand(-1, len(y), -1).flatten(0, 1)
        best, y = best.repeat(len(moves), 1), y.repeat(len(moves), 1)
        up, level, down = (problem.loss(best + sign * nudges, y) for sign in (1, 0, -1))
        self.costs = weight * median_along(((up + down) / 2 - level).view(len(moves), -1), 1)
        self.radii = moves / per_unit

    @torch.no_grad()
    def radius(self, penalty: penalties.Penalty) -> float:
        """The first radius at which the loss outweighs `penalty`, to one percent or so."""
        saving = penalty.profile(self.radii) - penalty.profile(self.radii.new_zeros(1))
        worthwhile = int((self.costs < saving).cumprod(0).sum())
        return self.radii[min(worthwhile, len(self.radii) - 1)].item()


def _steep_terms(problem: Problem) -> list[str]:
    return [name for name in penalty_terms(problem) if shape_of(getattr(problem, name)).steep]


def _lies_on_chord(
    problem: Problem, name: str, state: State, chord: Chord, residual: float
) -> bool:
    if name == "fusion":
        return has_gap_within(problem, state, residual, chord.radius)
    radius = chord._radius(state.beta if name == "sparsity" else state.shift)  # type: ignore[arg-type]
    return bool(((radius > 0) & (radius < chord.radius)).any())
