"""Concave fusion at a cost that follows the groups that are left."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fusiontorch._kernels import agglomerate, fused_labels
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._problem import Problem
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._base import Progress, Scheme, State, affordable

# Of the problem's scale.
_CLOSEST = 1e-4  # nodes this near fuse: three or more can collapse at once, and no pair sees it
_KINK_WIDTH = 1e-4


@dataclass
class _Memory:
    rows: agglomerate.Rows
    nodes: agglomerate.Nodes
    table: np.ndarray
    beta: np.ndarray
    objective: float = math.nan


class Agglomeration(Scheme):
    """Contracts fused rows into one node, and never splits a node again.

    A solution is stationary among those that keep the groups of its start, so a warm path is a
    hierarchy, and says that it is `approximate`. All pairs need no edge arrays. A kink in the loss
    is rounded off over 1e-4 of the problem's scale. The covariates should be standardised. Other
    losses enter through ``IRLS(Agglomeration())``.

    Example:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([[0.0, 0.0], [0.1, 0.1], [5.0, 5.0]], loss=ft.losses.Huber())
        >>> solution = ft.Solver(Agglomeration()).solve(problem)
        >>> solution.labels, solution.approximate
        (tensor([0, 0, 1]), True)
    """

    check_every = 2000

    def objection(self, problem: Problem) -> str | None:
        if problem.y.device.type != "cpu" or problem.y.dtype != torch.float64:
            return "it runs in float64 on the CPU only"
        if problem.sparsity is not None or problem.shift is not None:
            return "it has no sparsity or shift term"
        clip = problem.loss._clip()
        if clip is None or (problem.q > 1 and not clip.radial):
            return f"it cannot evaluate the loss {problem.loss}"
        if problem.fusion.grouping != "group" and problem.d * problem.q > 1:
            return "it fuses whole rows"
        shape = None if isinstance(problem.fusion, Tangent) else shape_of(problem.fusion)
        if shape is None or shape.table is None or shape.steep or not shape.concave:
            return "it needs a concave, piecewise-quadratic penalty with a finite slope at zero"
        return None

    def start(self, problem: Problem, state: State) -> State:
        old = state.memory if isinstance(state.memory, _Memory) else None
        theta = to_array(state.theta.flatten(1))
        nodes = _nodes(problem, theta) if old is None else old.nodes
        nodes.theta[nodes.of_row] = theta
        table = np.array(shape_of(problem.fusion).table)
        memory = _Memory(_rows(problem, state), nodes, table, to_array(state.beta).copy())
        return state.replace(memory=memory)

    def forward(self, problem: Problem, state: State) -> State:
        return self.run(problem, state, 1, 0.0).state

    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        memory: _Memory = state.memory
        nodes, scale = memory.nodes, state.scale
        unit = scale.force * scale.eta / scale.theta
        count, unbalanced, memory.objective = agglomerate.descend(
            memory.rows,
            nodes,
            memory.beta,
            memory.table,
            _CLOSEST * scale.theta,
            affordable(min(max_iter, self.check_every), _cost(problem, nodes)),
            tol * unit,
        )
        theta = torch.from_numpy(nodes.theta[nodes.of_row]).view(state.theta.shape)
        after = State(theta, torch.tensor(memory.beta), None, scale, memory, exact=True)
        return Progress(after, max(1, count), unbalanced / unit + 0 * memory.objective)

    def _is_approximate(self) -> bool:
        return True

    def _conclude(self, problem: Problem, state: State) -> tuple[Tensor, float]:
        memory: _Memory = state.memory
        _, firsts = np.unique(memory.nodes.of_row, return_index=True)
        return torch.from_numpy(firsts.argsort().argsort()[memory.nodes.of_row]), memory.objective


def _cost(problem: Problem, nodes: agglomerate.Nodes) -> int:
    """About how many nanoseconds an iteration takes."""
    count, terms = int(nodes.used[0]), problem.d + problem.p
    edges = count * count // 2 if nodes.link else int(nodes.starts[count])
    return edges * (10 + 2 * problem.d * problem.q) + problem.n * (30 + terms * (terms + problem.q))


def _rows(problem: Problem, state: State) -> agglomerate.Rows:
    clip = problem.loss._clip()
    assert clip is not None
    low, high = float(max(clip.low, -1e300)), float(min(clip.high, 1e300))  # finite, for fastmath
    kinked = clip.stiffness == math.inf
    stiffness = max(high, -low) / (_KINK_WIDTH * state.scale.eta) if kinked else clip.stiffness
    z, x, weight = map(to_array, (problem.varying, problem.common, problem.sample_weight))
    return agglomerate.Rows(
        to_array(problem._target), z, x, weight, stiffness, low, high, clip.radial
    )


def _nodes(problem: Problem, theta: np.ndarray) -> agglomerate.Nodes:
    """One node for each set of rows that are joined and equal."""
    n, (edges, weights) = problem.n, problem.graph._listed()
    if edges is None or weights is None:
        link, pairs, links = problem.graph.weight.item(), None, np.empty(0)  # type: ignore[operator]
        heads = tails = np.empty(0, np.int64)
    else:
        link, pairs, links = 0.0, to_array(edges), to_array(weights).copy()
        heads, tails = pairs.T.copy()
    starts = heads.searchsorted(np.arange(n + 1))
    nodes = agglomerate.Nodes(
        np.array([n]), np.arange(n), theta.copy(), np.ones(n), link, starts, tails, links
    )
    labels = fused_labels(theta, pairs, 0.0)
    agglomerate.contract(nodes, np.unique(labels, return_index=True)[1][labels], np.ones(n))
    return nodes
