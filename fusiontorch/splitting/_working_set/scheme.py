"""The loop: solve on the groups, check the whole problem, and split what fails."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fusiontorch import graphs
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._solve.problem import Problem
from fusiontorch._support.devices import uploaded
from fusiontorch._support.operator import have_same, replaced
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._admm import ADMM
from fusiontorch.splitting._base import Progress, Scheme, State, worst
from fusiontorch.splitting._continuation import Continuation
from fusiontorch.splitting._groups import first_members, fuse
from fusiontorch.splitting._irls import IRLS
from fusiontorch.splitting._nested import penalty_terms, require_scheme
from fusiontorch.splitting._on_edges import on_edges
from fusiontorch.splitting._row_solvers import inverts_densely
from fusiontorch.splitting._working_set.ascent import Ascent
from fusiontorch.splitting._working_set.check import check
from fusiontorch.splitting._working_set.delegate import Delegate, on_host
from fusiontorch.splitting._working_set.head_start import head_start
from fusiontorch.splitting._working_set.inner import Advance, InnerSolver
from fusiontorch.splitting._working_set.newton import Newton
from fusiontorch.splitting._working_set.partition import Partition, renumbered

_FINEST = 1e-13  # of tolerances


@dataclass
class _Memory:
    problem: Problem  # on the host
    source: Problem  # on its own device
    solver: InnerSolver
    theta: Tensor | None = None  # as last handed out
    hold: float = 0.0  # the penalty's slope at zero, at the last check
    failures: int = 0  # of the check, on this problem


class _Handed(NamedTuple):
    """The memory of another scheme, which is running in this one's name."""

    scheme: Scheme
    memory: Any


class WorkingSet(Scheme):
    """Solves on the groups, checks the whole problem, and splits the groups that fail.

    Units that have fused become one node, so a path gets cheaper as it goes. A solution passes the
    check only if flows within each group balance the forces on its units, which makes it
    stationary for the whole problem. It takes any problem, and on the CPU computes in float64.

    On a GPU, ADMM solves the contracted problems there. The host keeps the groups and checks them.

    Args:
        inner: solves each contracted problem, whose `units` are the groups. None takes Newton
            steps, or for large convex clustering problems ascends on the flows. There the residual
            is the relative duality gap.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([[0.0, 0.0], [0.1, 0.1], [5.0, 5.0]], loss=ft.losses.Huber())
        >>> solution = ft.Solver(WorkingSet()).solve(problem)
        >>> solution.labels, solution.approximate
        (tensor([0, 0, 1]), False)
    """

    check_every = 100
    inner: Scheme | None

    def __init__(self, inner: Scheme | None = None) -> None:
        super().__init__()
        self.inner = require_scheme(inner)

    def objection(self, problem: Problem) -> str | None:
        if (other := self._stand_in(problem)) is not None:
            return other.objection(problem)
        if self.inner is None:
            return None
        # The groups will be units, on a listed graph.
        units = problem._for_rows(torch.arange(problem.n_units, device=problem.y.device))
        graph = graphs.from_edges(problem.n_units, [])
        return self.inner.objection(replaced(problem, units=units, graph=graph))

    @torch.no_grad()
    def start(self, problem: Problem, state: State) -> State:
        old = state.memory
        if (other := self._stand_in(problem) or self._until_few(problem, state)) is not None:
            state = state.replace(memory=old.memory if isinstance(old, _Handed) else None)
            return _handed(other, other.start(problem, state))
        memory, inner = old if isinstance(old, _Memory) else None, self._inner_for(problem)
        kind = Delegate if inner else Ascent if Ascent.suits(problem) else Newton
        source = problem
        problem = on_host(problem, (memory.source, memory.problem) if memory else None)
        if memory is None or type(memory.solver) is not kind:
            state = head_start(problem, state) if self._splits and source.y.is_cpu else state
            partition = Partition(problem, to_array(state.theta), splits=self._splits)
            solver = Delegate(partition, inner) if inner else kind(partition)  # type: ignore[call-arg]
            memory = _Memory(problem, source, solver)
        else:
            _resume(memory, problem, state)
        if isinstance(memory.solver, Delegate) and inner:
            memory.solver.source, memory.solver.scheme = source, inner
        memory.solver.start(problem, state)
        memory.problem, memory.source, memory.failures = problem, source, 0
        return state.replace(memory=memory)

    def forward(self, problem: Problem, state: State) -> State:
        return self.run(problem, state, 1, 1e-9).state

    @torch.no_grad()
    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        if isinstance(state.memory, _Handed):
            other, memory = state.memory
            progress = other.run(problem, state.replace(memory=memory), max_iter, tol)
            state = progress.state
            if not problem.y.is_cpu and progress.residual <= tol:  # so that the groups show
                state = state.replace(theta=fuse(problem, state, tol)[0])
            return progress._replace(state=_handed(other, state))
        memory, solver = state.memory, state.memory.solver
        with np.errstate(all="ignore"):  # a trial step may overflow, and the residual tells
            count, residual, _, stalled = _iterate(
                memory, min(max_iter, self.check_every), max(tol, _FINEST)
            )
        theta = solver.partition.by_unit(solver.partition.theta).reshape(state.theta.shape)
        memory.theta, beta = (uploaded(v, problem.y, problem.y.dtype) for v in (theta, solver.beta))
        shift = None if solver.shift is None else uploaded(solver.shift, beta, beta.dtype)
        after = State(memory.theta, beta, shift, state.scale, memory, exact=True)
        return Progress(after, max(1, count), residual, stalled or residual <= _FINEST)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "inner" in state["_modules"] else {"inner": None, **state})

    @property
    def _splits(self) -> bool:
        """Whether solutions are checked. If not, a group is never split again."""
        return True

    def _is_approximate(self) -> bool:
        return not self._splits or super()._is_approximate()

    def _conclude(self, problem: Problem, state: State) -> tuple[Tensor, float] | None:
        if isinstance(state.memory, _Handed):
            other, memory = state.memory
            return other._conclude(problem, state.replace(memory=memory))
        solver: InnerSolver = state.memory.solver
        partition = solver.partition
        if partition.parts > 1:
            labels = state.memory.problem.graph._fused(partition.by_unit(partition.theta), 0.0)
        else:
            labels = renumbered(partition.nodes_of_units()[:, 0])
        return uploaded(labels, problem.y), solver.objective()

    def _stand_in(self, problem: Problem) -> Scheme | None:
        """The scheme that runs instead, where the forces cannot be read off the point."""
        shapes = [shape_of(getattr(problem, name)) for name in penalty_terms(problem)]
        if any(shape.steep for shape in shapes):
            return Continuation(self)
        if any(shape.cornered for shape in shapes):
            return self.inner or ADMM()
        loss = problem.loss
        if (self._inner_for(problem) or loss._clip() is None) and not loss._is_smooth(problem.y):
            return IRLS(self)
        return None

    def _inner_for(self, problem: Problem) -> Scheme | None:
        """Newton's steps and the ascent run on the CPU only."""
        if self.inner or problem.y.is_cpu:
            return self.inner
        return next(scheme for scheme in on_edges(problem) if not scheme.objection(problem))

    def _until_few(self, problem: Problem, state: State) -> Scheme | None:
        """The scheme that runs instead on a GPU, while the groups have too many pairs to list.

        All pairs of the units need no list.
        """
        if problem.y.is_cpu or not isinstance(problem.graph, graphs.Complete):
            return None
        count = len(np.unique(to_array(state.theta.flatten(1)), axis=0))
        few = inverts_densely(count * problem.d, False, problem.y.device)
        return None if few else self._inner_for(problem)


def _handed(scheme: Scheme, state: State) -> State:
    return state.replace(memory=_Handed(scheme, state.memory))


def _resume(memory: _Memory, problem: Problem, state: State) -> None:
    """Keep the groups and the flows, though an outer scheme may have changed the rest."""
    partition, old = memory.solver.partition, memory.problem
    if isinstance(problem.fusion, Tangent) or not have_same(problem, old, "graph"):
        partition.take_graph(problem)
    if state.theta is not memory.theta:
        members = first_members(partition.node_of, len(partition.theta))
        partition.theta = partition.by_atom(to_array(state.theta))[members]


def _iterate(memory: _Memory, budget: int, tol: float) -> Advance:
    """After a failed check nodes only split until the end, so this cannot go round in circles."""
    solver, partition, used = memory.solver, memory.solver.partition, 0
    while True:
        count, residual, labels, stalled = solver.advance(budget - used, tol, not memory.failures)
        used += count
        if labels is None:
            return Advance(used, residual, None, stalled)
        partition.share_flows()
        if residual <= tol and partition.splits:
            forces = solver.forces()
            _keep_forces(partition, memory.hold, forces.hold)
            excess, pieces, moves = check(partition, labels, forces, memory.failures)
            residual, memory.hold = worst(residual, excess * tol), forces.hold
            if pieces is not None and moves is not None:
                partition.split(pieces, moves)
                memory.failures += 1
                if used < budget:
                    continue
                return Advance(used, residual, None)
        partition.merge(labels)
        if residual <= tol or math.isnan(residual) or (used >= budget and residual < math.inf):
            return Advance(used, residual, None)


def _keep_forces(partition: Partition, old: float, new: float) -> None:
    """At a larger λ, the flows within the nodes need a smaller share of their edges."""
    if partition.fine is not None and 0 < old < new:
        partition.fine.flow[partition.into < 0] *= old / new
