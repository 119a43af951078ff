"""Dykstra's projection algorithm."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fusiontorch import graphs
from fusiontorch._kernels.cyclic import CyclicPass
from fusiontorch._solve.problem import Problem
from fusiontorch._support.memory import require_room
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._base import Progress, State
from fusiontorch.splitting._dual import DualMemory, DualScheme, centre_and_compliance


@dataclass
class _Memory(DualMemory):
    graph: graphs.Graph
    cycle: CyclicPass
    columns: Tensor  # Θ, as (q, n)
    flow: Tensor  # (q, m)
    caps: Tensor  # (blocks of coordinates that fuse as one, m)


class Dykstra(DualScheme):
    """Cycles through the edges, and solves each one's two rows exactly.

    It accepts what `AMA` accepts, and has no step size. It is coordinate ascent on the dual, so
    it starts warm from the last forces. The edges are listed and visited in order, which suits
    a GPU badly.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([0.0, 1.0, 5.0], fusion=ft.penalties.L1(lam=0.6))
        >>> ft.Solver(Dykstra()).solve(problem).labels
        tensor([0, 0, 1])
    """

    @torch.no_grad()
    def start(self, problem: Problem, state: State) -> State:
        old = state.memory if isinstance(state.memory, _Memory) else None
        graph, fusion = problem.graph, problem.fusion
        centre, compliance = centre_and_compliance(problem)
        if old is not None and old.graph is graph:
            cycle, flow = old.cycle, old.flow
            force = (old.centre - old.columns.T[:, None, :]) / old.compliance
        else:
            require_room(graph.n_edges, 40 + 2 * problem.q * centre.element_size(), centre.device)
            cycle = CyclicPass(graph.edges.contiguous(), graph.n)
            flow, force = centre.new_zeros(problem.q, graph.n_edges), torch.zeros_like(centre)
        blocks = 1 if fusion.grouping == "group" else problem.q
        slopes = (
            fusion.slopes.T if isinstance(fusion, Tangent) else fusion.slope(centre.new_zeros(1))
        )
        caps = (slopes * graph.weights).expand(blocks, -1).contiguous()
        columns = (centre - compliance * force)[:, 0].T.contiguous()
        violation = centre.new_full((), torch.inf)
        memory = _Memory(centre, compliance, violation, graph, cycle, columns, flow, caps)
        return state.replace(memory=memory, exact=False)

    def forward(self, problem: Problem, state: State) -> State:
        return self._iterate(state, 1)

    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        count = min(max_iter, self.check_every)
        return self._checked(problem, self._iterate(state, count), count, tol)

    @torch.no_grad()
    def _iterate(self, state: State, count: int) -> State:
        memory: _Memory = state.memory
        blocks, compliance = len(memory.caps), memory.compliance.ravel()
        parts = list(
            zip(memory.columns.chunk(blocks), memory.flow.chunk(blocks), memory.caps, strict=True)
        )
        for _ in range(count):
            closed = [memory.cycle(*part, compliance) for part in parts]
        memory.violation = torch.stack(closed).max()
        return state.replace(theta=memory.columns.T[:, None, :].clone())
