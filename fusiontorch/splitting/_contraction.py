"""Convex fusion at a cost that follows the groups that are left."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fusiontorch._kernels import flows
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._memory import require_room
from fusiontorch._operator import shares
from fusiontorch._problem import Problem
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._base import Progress, Scheme, State
from fusiontorch.splitting._levels import Level, Regression, edge_weights, summed

_CLOSEST = 1e-9  # of the problem's scale; nodes this near have fused
_STEP_GAP = 1e-3  # on the way to a distant λ, where most errors are swallowed by later fusions
_FINAL_GAP = 1e-4  # the least accuracy at which to fuse for good
_DOUBT = 1000.0  # the gap of a bound on the loss understates the error
_SPLITTING_PATIENCE = 16
_COARSE_SHARE = 0.25  # of the gap; the rest is for the flows within the groups


@dataclass
class _Memory:
    problem: Problem
    regression: Regression
    coarse: Level  # the groups
    of_row: np.ndarray
    first_lam: float
    fine: Level | None  # the rows, if there is a check
    into: np.ndarray  # the coarse edge of each fine one
    lam: float = 0.0  # that the flows of `coarse` are for
    patience: int = 1  # rounds that the next check may take
    renewed: bool = False  # whether an outer scheme is handing it stand-ins
    routing: bool = False  # whether the work at this λ has passed to the rows for good


class Contraction(Scheme):
    """Contracts fused rows into one node, so that a path gets cheaper as it goes.

    It solves `Squared` loss with an `L1` penalty, on any graph and with any covariates. Other
    losses enter through ``IRLS(Contraction())``. For clustering the residual is the relative
    duality gap, which bounds the objective's error. Otherwise it is 1,000 times the gap of a
    parabola that bounds the loss.

    Args:
        check: whether to prove each solution optimal on the whole graph, and split the groups
            that fail. Without that, a path is a hierarchy and much faster, and its solutions say
            that they are `approximate`.

    Example:
        >>> import fusiontorch as ft
        >>> points = torch.tensor([[0.0, 0.0], [0.1, 0.1], [5.0, 5.0], [5.0, 5.2]]).double()
        >>> problem = ft.Problem(points, fusion=ft.penalties.L1(1.0))
        >>> ft.Solver(Contraction()).path(problem, [0.01, 0.2, 2.0]).n_groups
        tensor([4, 2, 1])
    """

    check_every = 1000

    def __init__(self, check: bool = True) -> None:
        super().__init__()
        if not isinstance(check, bool):
            raise TypeError(f"check must be True or False, got {check!r}.")
        self.check = check

    def objection(self, problem: Problem) -> str | None:
        clip, fusion = problem.loss._clip(), problem.fusion
        if problem.y.device.type != "cpu":
            return "it runs on the CPU only"
        if problem.sparsity is not None or problem.shift is not None:
            return "it has no sparsity or shift term"
        if clip is None or clip.high < math.inf:
            return f"it needs the squared loss, not {problem.loss}"
        if fusion.grouping != "group" and problem.d * problem.q > 1:
            return "it fuses whole rows"
        if not isinstance(fusion, Tangent) and _slope(problem) is None:
            return f"it needs the L1 penalty, not {fusion}"
        return None

    def start(self, problem: Problem, state: State) -> State:
        memory = state.memory if isinstance(state.memory, _Memory) else None
        if memory is None:
            memory = _first_memory(problem, state, self.check)
        elif isinstance(problem.fusion, Tangent) or not shares(
            problem, memory.problem, "y", "common", "varying", "sample_weight", "offset", "graph"
        ):
            _renew(memory, problem)
        memory.problem, memory.patience, memory.routing = problem, 1, False
        return state.replace(memory=memory)

    def forward(self, problem: Problem, state: State) -> State:
        return self.run(problem, state, 1, 1e-12).state

    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        memory: _Memory = state.memory
        lam = 1.0 if isinstance(problem.fusion, Tangent) else _slope(problem) or 0.0
        doubt = 1.0 if memory.regression.is_round and not memory.renewed else _DOUBT
        wanted = max(tol / doubt, 1e-15) if self.check else min(max(tol / doubt, 1e-15), _FINAL_GAP)
        closest, budget = _CLOSEST * state.scale.theta, min(max_iter, self.check_every)
        while memory.lam != lam:
            _move(memory, min(lam, max(2 * memory.lam, memory.first_lam) or lam))
            if memory.lam != lam:
                memory.coarse.descend(memory.lam, closest, budget, _STEP_GAP)
                _merge(memory)
        count, gap = 0, 0.0
        if not memory.routing:
            share = _COARSE_SHARE if self.check else 1.0
            count, gap = memory.coarse.descend(lam, closest, budget, share * wanted)
            if (gap := gap / share) <= wanted:
                _merge(memory)
        if gap <= wanted and self.check:
            more, gap = _check(memory, closest, wanted)
            count += more
        theta, beta = memory.regression.restored(memory.coarse)
        rows = torch.from_numpy(theta.take(memory.of_row, axis=0)).to(problem.y.dtype)
        after = State(rows, torch.from_numpy(beta).to(rows), None, state.scale, memory, exact=True)
        residual = doubt * gap
        # A tolerance too loose to fuse by must not end the run.
        residual = residual if gap <= wanted or not residual <= tol else math.nextafter(tol, 1e300)
        return Progress(after, min(max(1, count), max_iter), residual)

    def extra_repr(self) -> str:
        return "" if self.check else "check=False"

    def _is_approximate(self) -> bool:
        return not self.check

    def _conclude(self, problem: Problem, state: State) -> tuple[Tensor, float]:
        memory: _Memory = state.memory
        coarse = memory.coarse
        labels = coarse.labels[memory.of_row] if coarse.has_fused else memory.of_row
        return torch.from_numpy(labels), coarse.objective


def _slope(problem: Problem) -> float | None:
    """That of the fusion penalty, if it is a straight line."""
    table = shape_of(problem.fusion).table
    straight = table is not None and len(table) == 1 and not table[0][1] and not table[0][3]
    return float(table[0][2]) if table is not None and straight else None


def _first_memory(problem: Problem, state: State, check: bool) -> _Memory:
    n, width, m = problem.n, problem.d * problem.q, problem.graph.n_edges
    require_room(m, 64 + 16 * width, problem.y.device)
    regression, edges = Regression(problem), problem.graph.edges.numpy()
    heads, tails = (edges[:, end].astype(np.uint32) for end in (0, 1))
    network = flows.Network(heads, tails, edge_weights(problem), np.zeros((m, width)))
    theta = regression.standard(*(to_array(v.double()) for v in (state.theta, state.beta)))
    rows = Level(regression.loss(regression.blocks), network, theta, np.arange(n))
    memory = _Memory(problem, regression, rows, np.arange(n), _first_lam(rows), None, np.empty(0))
    if check:
        memory.fine = rows
        _contract_rows(memory)
    return memory


def _first_lam(rows: Level) -> float:
    """About where neighbours begin to fuse. From there λ doubles, and the graph shrinks."""
    network, n = rows.network, len(rows.theta)
    if not (total := network.weights.sum()):
        return 0.0
    length = flows.drain(network, 1.0, rows.theta, np.zeros_like(rows.theta))[0] / total
    pull = total / len(network.weights) * math.sqrt(2 * len(network.weights) / n)
    return float(length / pull / np.median(rows.loss.give))


def _renew(memory: _Memory, problem: Problem) -> None:
    """Keep the groups and the flows, under another loss or other slopes."""
    coarse, fine, regression = memory.coarse, memory.fine, Regression(problem)
    coarse.theta = regression.standard(*memory.regression.restored(coarse))
    coarse.loss = regression.loss(summed(regression.blocks, memory.of_row, len(coarse.theta)))
    memory.regression, memory.renewed = regression, True
    if fine is not None:
        fine.loss = regression.loss(regression.blocks)
    if isinstance(problem.fusion, Tangent) or not shares(problem, memory.problem, "graph"):
        heads, tails = problem.graph.edges.numpy().T.astype(np.uint32, order="C")
        flow = np.zeros((len(heads), coarse.theta.shape[1])) if fine is None else fine.network.flow
        network = flows.Network(heads, tails, edge_weights(problem), flow)
        flows.limit(network, memory.lam)
        coarse.network, memory.into = flows.contracted(network, memory.of_row, len(coarse.theta))
        if fine is not None:
            fine.network = network


def _move(memory: _Memory, lam: float) -> None:
    """Full edges stay full at the new λ, and the flows within the groups stay as they were."""
    memory.coarse.network.flow[:] *= lam / memory.lam if memory.lam else 0.0
    memory.lam = lam


def _merge(memory: _Memory) -> None:
    """Make one node of those that have fused."""
    coarse, fine = memory.coarse, memory.fine
    if fine is not None:
        flows.share_out(coarse.network, memory.of_row, memory.into, fine.network)
        flows.limit(fine.network, memory.lam)
        fine.theta, fine.labels = coarse.theta[memory.of_row], coarse.labels[memory.of_row]
        _contract_rows(memory)
    elif coarse.has_fused:
        memory.of_row = coarse.labels[memory.of_row]
        memory.coarse, _ = coarse.contracted(memory.regression)


def _check(memory: _Memory, closest: float, tol: float) -> tuple[int, float]:
    """Look for flows on the whole graph that prove the point optimal, or for a better point.

    With covariates, moving a point takes many rounds, which are cheaper on the groups. So after a
    short search those are split where they are weakest, and solved again.
    """
    fine = memory.fine
    assert fine is not None
    count, gap = fine.descend(memory.lam, closest, memory.patience, tol)
    memory.routing = fine.loss.is_round or memory.patience > _SPLITTING_PATIENCE
    memory.patience = min(2 * memory.patience, Contraction.check_every)
    if gap > tol and not memory.routing:
        fine.split(memory.lam)
    _contract_rows(memory)
    return count, gap


def _contract_rows(memory: _Memory) -> None:
    assert memory.fine is not None
    memory.coarse, memory.into = memory.fine.contracted(memory.regression)
    memory.of_row = memory.fine.labels
