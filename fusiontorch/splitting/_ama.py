"""The alternating minimisation algorithm."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import eigsh
from torch import Tensor

from fusiontorch import graphs
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import have_same
from fusiontorch.splitting._base import Progress, State
from fusiontorch.splitting._dual import DualMemory, DualScheme, centre_and_compliance
from fusiontorch.splitting._edges import FusionSweep, require_edge_arrays


@dataclass
class _Memory(DualMemory):
    problem: Problem
    rho: float
    sweep: FusionSweep
    dual: Tensor  # (q, m), scaled by 1/ρ
    scatter: Tensor  # (n, 1, q)
    previous: tuple[Tensor, Tensor] | None  # the last two, one iteration ago
    age: int = 0  # iterations since the momentum was last dropped


class AMA(DualScheme):
    """Projected gradient ascent on the edges' forces (Chi and Lange, 2015).

    It solves the squared loss with an L1 penalty and no common covariates, and needs no linear
    solve. ``LLA(ProximalGradient(AMA()))`` extends it to other problems. The step comes from the
    graph Laplacian's largest eigenvalue, and it stops on the duality gap.

    Args:
        accelerated: whether to use Nesterov's momentum, with restarts. That takes two more
            edge-sized arrays, and far fewer iterations.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([0.0, 1.0, 5.0], fusion=ft.penalties.L1(lam=0.6))
        >>> ft.Solver(AMA()).solve(problem).labels
        tensor([0, 0, 1])
    """

    def __init__(self, accelerated: bool = True) -> None:
        super().__init__()
        self.accelerated = accelerated

    @torch.no_grad()
    def start(self, problem: Problem, state: State) -> State:
        old = state.memory if isinstance(state.memory, _Memory) else None
        centre, compliance = centre_and_compliance(problem)
        if old and have_same(problem, old.problem, "graph", "sample_weight", "varying"):
            rho = old.rho
        else:
            rho = (1.0 if self.accelerated else 1.9) / _largest_eigenvalue(
                problem.graph, compliance
            )
        if old is None:
            require_edge_arrays(problem, 6 if self.accelerated else 1)
            dual = centre.new_zeros(problem.q, problem.graph.n_edges)
            scatter = torch.zeros_like(centre)
        else:
            dual, scatter = old.dual.mul_(old.rho / rho), old.scatter * (old.rho / rho)
        previous = (dual.clone(), scatter) if self.accelerated else None
        sweep, violation = FusionSweep(problem, 1 / rho), centre.new_full((), torch.inf)
        memory = _Memory(
            centre, compliance, violation, problem, rho, sweep, dual, scatter, previous
        )
        return state.replace(memory=memory, exact=False)

    def forward(self, problem: Problem, state: State) -> State:
        return self._iterate(state, 1)[0]

    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        memory: _Memory = state.memory
        count = min(max_iter, self.check_every)
        state, ahead = self._iterate(state, count)
        if ahead is not None and memory.previous is not None:
            ascent, travel = ahead.neg_().add_(memory.dual), memory.previous[0]
            weights = problem.graph.weights
            if (ascent.mul_(weights) * (memory.dual - travel)).sum() < 0:
                memory.age = 0
        return self._checked(problem, state, count, tol)

    def extra_repr(self) -> str:
        return "" if self.accelerated else "accelerated=False"

    @torch.no_grad()
    def _iterate(self, state: State, count: int) -> tuple[State, Tensor | None]:
        """Also returns the extrapolated duals from which the last step was taken."""
        memory: _Memory = state.memory
        compliance, ahead = memory.rho * memory.compliance, None
        for remaining in reversed(range(count)):
            if memory.previous is not None:
                reach = 1 + memory.age / (memory.age + 3)
                (dual, scatter), memory.previous = memory.previous, (memory.dual, memory.scatter)
                memory.dual = dual.lerp_(memory.dual, reach)
                memory.scatter = scatter.lerp(memory.scatter, reach)
                memory.age += 1
                ahead = None if remaining else memory.dual.clone()
            theta = torch.addcmul(memory.centre, compliance, memory.scatter, value=-1)
            memory.scatter, memory.violation = memory.sweep(theta, memory.dual)
        return state.replace(theta=memory.centre - compliance * memory.scatter), ahead


def _largest_eigenvalue(graph: graphs.Graph, compliance: Tensor) -> float:
    """An upper bound, and a close one, for diag(compliance) times the weighted Laplacian."""
    if isinstance(graph, graphs.Complete) or not graph.n_edges:
        return (
            (graph.degree().max().item() or 1.0)
            * compliance.max().item()
            * graph.n
            / max(1, graph.n - 1)
        )
    roots = compliance.double().sqrt().ravel().numpy(force=True)
    edges, weights = graph.edges.numpy(force=True), graph.weights.double().numpy(force=True)
    upper = sparse.coo_array((weights * roots[edges].prod(1), edges.T), (graph.n, graph.n))
    degrees = sparse.diags_array(graph.degree().numpy(force=True) * roots**2)
    laplacian = (degrees - upper - upper.T).tocsr()
    start = np.random.default_rng(0).standard_normal(graph.n)
    return 1.02 * float(eigsh(laplacian, 1, v0=start, tol=1e-3, return_eigenvectors=False)[0])
