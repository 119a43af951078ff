"""Local linear approximation of concave penalties."""

import torch
from torch import Tensor

from fusiontorch import penalties
from fusiontorch._kernels.reference import BLOCK_EDGES
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import replaced
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._admm import ADMM
from fusiontorch.splitting._base import State, largest, movement, worst
from fusiontorch.splitting._edge_tangent import EdgeTangent
from fusiontorch.splitting._edges import edge_pass, needs_no_slopes, require_edge_arrays
from fusiontorch.splitting._nested import Nested, NestedMemory, penalty_terms


class LLA(Nested):
    """Replaces each concave penalty by its tangent, a weighted L1 (Zou and Li, 2008).

    The tangent lies above the penalty, so the objective falls to a stationary point.

    Args:
        inner: solves each convex stand-in. The default is ``ADMM()``.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([0.0, 0.2, 5.0, 5.2], fusion=ft.penalties.SCAD(lam=0.5))
        >>> ft.Solver(LLA(ft.splitting.ADMM())).solve(problem).theta.ravel().round(decimals=4)
        tensor([0.1000, 0.1000, 5.1000, 5.1000], dtype=torch.float64)
    """

    def objection(self, problem: Problem) -> str | None:
        bent = _bent_terms(problem)
        for name in bent:
            penalty = getattr(problem, name)
            shape = shape_of(penalty)
            if shape.steep:
                return f"the {name} penalty {penalty} has no finite slope at zero"
            if not shape.concave:
                return f"the {name} penalty {penalty} is not concave"
        unknown = problem.y.new_empty(0, 1)
        tangents = {name: Tangent(unknown, getattr(problem, name).grouping) for name in bent}
        return self.inner.objection(replaced(problem, **tangents))

    def forward(self, problem: Problem, state: State) -> State:
        memory: NestedMemory = state.memory
        tangents: dict[str, Tangent] = memory.notes
        after, inner_residual = self._solve(replaced(problem, **tangents), state, memory)
        memory.notes = {name: _tangent(problem, name, after) for name in tangents}
        # Where Θ is not unique it can drift for ever, so settled slopes are convergence too.
        changes = [_force_change(problem, name, tangents, after) for name in tangents]
        settled = min(movement(problem, state, after), max(changes, default=0.0))
        if problem.graph._is_shared:
            settled = problem.graph._max(problem.y.new_tensor(settled)).item()
        memory.residual = worst(inner_residual, settled)
        return after

    def _notes(self, problem: Problem, state: State) -> dict[str, Tangent]:
        bent, width = _bent_terms(problem), problem.d * problem.q
        if "fusion" in bent and state.memory is None and not needs_no_slopes(problem):
            # The slopes of two rounds at this λ and two at the last, beside the inner scheme's own.
            slopes = 4 / width if problem.fusion.grouping == "group" else 4
            require_edge_arrays(problem, slopes + ADMM._edge_arrays(problem))
        return {name: _tangent(problem, name, state) for name in bent}


def _bent_terms(problem: Problem) -> list[str]:
    return [name for name in penalty_terms(problem) if not shape_of(getattr(problem, name)).convex]


def _force_change(problem: Problem, name: str, old: dict[str, Tangent], state: State) -> float:
    """A bound on how much the new slopes change the force on any unknown, without units."""
    before, now, scale = old[name], state.memory.notes[name], state.scale
    if name == "fusion":
        size = _edge_change(problem, before, now) * problem.graph.degree().max()
        return size.item() * scale.theta / scale.eta / (0.1 * scale.force)
    change = now.slopes - before.slopes
    if name == "sparsity":
        change = change / problem.common.norm(dim=0).clamp_min(1e-30)[:, None]
    return largest(change).item() / (0.1 * scale.force)


def _edge_change(problem: Problem, before: Tangent, now: EdgeTangent) -> Tensor:
    """The largest in any edge's slope."""
    if needs_no_slopes(problem) and (sweep := edge_pass(replaced(problem, fusion=before), 1.0)):
        return sweep.cap_change(now.anchor)
    blocks = zip(*(tangent.slopes.split(BLOCK_EDGES) for tangent in (before, now)), strict=True)
    return torch.stack([largest(new - old) for old, new in blocks]).max()


def _tangent(problem: Problem, name: str, state: State) -> Tangent:
    penalty: penalties.Penalty = getattr(problem, name)
    if name == "fusion":
        return EdgeTangent(penalty, problem.graph, state.theta)
    value = state.beta if name == "sparsity" else state.shift
    slopes = penalty.slope(penalty._radius(value))  # type: ignore[arg-type]
    return Tangent(slopes.clamp_min_(0), penalty.grouping)
