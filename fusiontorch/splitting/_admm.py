"""The alternating direction method of multipliers, for the whole model."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import POSITIVE
from fusiontorch.splitting._admm_plan import Plan, Variables
from fusiontorch.splitting._admm_steps import Outcome, Steps, steps_for
from fusiontorch.splitting._anderson import Anderson
from fusiontorch.splitting._base import Progress, Scheme, State, affordable, worst
from fusiontorch.splitting._edges import require_edge_arrays

_PRIMAL_BIAS = 5.0  # convergence is quickest with the constraints this far ahead of the forces


@dataclass
class _Memory:
    plan: Plan
    variables: Variables
    steps: Steps
    outcome: Outcome | None = None
    anderson: Anderson = field(default_factory=Anderson)
    checks: int = 0
    last_balance: int = 0
    residual_at_balance: float = math.inf


class _Residuals(NamedTuple):
    """Relative to the problem's scale."""

    primal: dict[str, float]  # each split's violated constraint
    dual: float  # the unbalanced force
    overall: float  # what the tolerance applies to


class ADMM(Scheme):
    """Splits every term of the objective off a linear step. It accepts any problem.

    An iteration is one fused sweep over the edges, one prox for each other term, and a linear
    solve that takes O(n) on all pairs. The step sizes adapt, and Anderson acceleration supplies
    the last digits. It converges on convex problems. On others it usually reaches a stationary
    point, but ``LLA(ADMM())`` is surer and faster.

    Args:
        rho: fixes the augmented Lagrangian's weight on an edge of weight 1, and turns the
            acceleration off. ``rho=1.0`` is the papers' iteration.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([[0.0, 0.0], [0.1, 0.1], [5.0, 5.0]])
        >>> ft.Solver(ADMM()).solve(problem).labels
        tensor([0, 0, 1])
    """

    def __init__(self, rho: float | None = None) -> None:
        super().__init__()
        self.rho = None if rho is None else POSITIVE.check("rho", rho)

    @torch.no_grad()
    def start(self, problem: Problem, state: State) -> State:
        old = state.memory if isinstance(state.memory, _Memory) else None
        if old is None:
            require_edge_arrays(problem, self._edge_arrays(problem))
        plan = Plan(problem, state.scale, self.rho, None if old is None else old.plan)
        if old is None:
            variables = Variables(problem, list(plan.splits))
        else:
            variables, old.anderson = old.variables, Anderson()  # its caller may hold on to `old`
            vars(old.plan).pop("metric", None)
            variables.rescale(old.plan.rhos, plan.rhos)
        variables.theta.copy_(state.theta)
        variables.beta.copy_(state.beta)
        if state.shift is not None:
            variables.shift.copy_(state.shift)
        memory = _Memory(plan, variables, steps_for(plan, variables))
        if old is not None:  # or many short inner solves would never get to balance
            memory.checks = min(old.checks - old.last_balance, 2)
        return state.replace(memory=memory)

    def forward(self, problem: Problem, state: State) -> State:
        return self._iterate(state, 1)

    def residual(self, problem: Problem, before: State, after: State) -> float:
        """The worst violation of the constraints or of the balance of forces."""
        return _residuals(after.memory).overall

    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        memory: _Memory = state.memory
        flat, graph = memory.variables.flat, problem.graph
        # Processes that share the edges must all decide alike.
        size = len(flat) + problem.d * problem.q * (graph._busiest - graph.n_edges)
        count = affordable(min(max_iter, self.check_every), 2 * size)
        # For the first digits, it would cost a GPU more launches than the iterations that it saves.
        accelerated = self.rho is None and Anderson.affordable(size) and (flat.is_cpu or tol < 1e-3)
        origin = flat.clone() if accelerated else None
        state = self._iterate(state, count)
        primal, dual, residual = _residuals(memory)
        memory.checks += 1
        if not residual > tol or count == max_iter or self._balance(memory, primal, dual):
            return Progress(state, count, residual)
        # Until the groups have formed, extrapolating could jump to another local minimum.
        if origin is not None and (not memory.plan.nonconvex or residual < 1e-2):
            step = origin.neg_().add_(flat).mul_(memory.plan.metric)
            flat.copy_(memory.anderson(flat.clone(), step, graph._sum))
        return Progress(state, count, residual)

    def extra_repr(self) -> str:
        return "" if self.rho is None else f"rho={self.rho:g}"

    @staticmethod
    def _edge_arrays(problem: Problem) -> int:
        """The most (d·q, m) arrays that it holds at once: the duals, and any history of them."""
        accelerated = Anderson.affordable(problem.d * problem.q * problem.graph.n_edges)
        return 1 + accelerated * (Anderson.COPIES + 2)

    def _remembered(self, memory: _Memory) -> dict[str, Any]:
        """What `start` takes over from a memory, as plain tensors and numbers."""
        variables = memory.variables
        return {
            "edge_dual": variables.edge_dual.clone(),
            "scatter": variables.scatter.clone(),
            "duals": {name: dual.clone() for name, dual in variables.duals.items()},
            "rhos": dict(memory.plan.rhos),
            "checks": memory.checks - memory.last_balance,
        }

    def _recalled(self, problem: Problem, state: State, record: dict[str, Any]) -> _Memory:
        """The inverse of `_remembered`."""
        memory: _Memory = self.start(problem, state.replace(memory=None)).memory
        memory.plan, memory.checks = memory.plan.with_rhos(record["rhos"]), record["checks"]
        memory.variables.edge_dual.copy_(record["edge_dual"])
        memory.variables.scatter.copy_(record["scatter"])
        for name, dual in memory.variables.duals.items():
            dual.copy_(record["duals"][name])
        return memory

    @torch.no_grad()
    def _iterate(self, state: State, count: int) -> State:
        memory: _Memory = state.memory
        memory.outcome = beta, shift, _ = memory.steps(count)
        return State(memory.variables.theta.clone(), beta, shift, state.scale, memory)

    def _balance(self, memory: _Memory, primal: dict[str, float], dual: float) -> bool:
        """Stiffen the splits whose constraints lag behind the forces, and relax the others."""
        # Ever longer waits let the step sizes settle, which convergence needs.
        if memory.checks < 1.2 * memory.last_balance + 3:
            return False
        plan, rhos = memory.plan, dict(memory.plan.rhos)
        residual = worst(dual, *primal.values())
        stalled = residual > 0.9 * memory.residual_at_balance
        memory.last_balance, memory.residual_at_balance = memory.checks, residual
        for name, lag in primal.items():
            if name == "fusion" and self.rho is not None:
                continue
            factor = math.sqrt((_PRIMAL_BIAS * lag + 1e-30) / (dual + 1e-30))
            if plan.nonconvex and stalled and factor > 0.3:
                # A nonconvex problem is cycling, and only stiffer splits stop that for good.
                rhos[name] = plan.bounded(name, 2 * rhos[name])
                plan.limits[name] = (rhos[name], plan.limits[name][1])
            elif not 0.5 < factor < 2:
                rhos[name] = plan.bounded(name, rhos[name] * min(max(factor, 0.25), 4))
        if rhos == plan.rhos:
            return False
        memory.variables.rescale(plan.rhos, rhos)
        memory.plan = plan.with_rhos(rhos)
        memory.steps, memory.anderson = steps_for(memory.plan, memory.variables), Anderson()
        return True


def _residuals(memory: _Memory) -> _Residuals:
    assert memory.outcome is not None
    readings, plan = memory.outcome.readings(), memory.plan
    scale = plan.scale
    primal = {name: getattr(readings, name) / scale.eta for name in plan.splits}
    primal["fusion"] = readings.fusion / scale.theta
    share = 1.0
    if not plan.problem.loss._is_smooth(plan.problem.y):
        # Missing a kink costs its full slope, however small the forces and so the objective.
        floor = max(3e-3, 3e5 * torch.finfo(memory.variables.flat.dtype).eps)
        share = min(1.0, max(floor, 0.25 * readings.mean_force / scale.force))
    net = worst(readings.force_on_theta * scale.theta / scale.eta, readings.force_on_rest)
    dual = net / max(readings.largest_force, 0.1 * scale.force) + 0 * readings.mean_force
    overall = worst(dual, *(lag / share for lag in primal.values()))
    if share < 1 and "loss" in primal:  # so the loss's split should also be somewhat stiffer
        primal["loss"] /= math.sqrt(share)
    return _Residuals(primal, dual, overall)
