"""The scheme that needs no edges: scalar intercepts, all pairs, O(n log n) an iteration."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fusiontorch import graphs
from fusiontorch._kernels import sorted_fusion
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import have_same
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._base import Progress, Scheme, State, affordable, worst

_STEPS_PER_MULTIPLIER = 500


class _Data:
    """The problem's rows in float64. The covariates are centred: x = mean + basisᵀ·triangle."""

    def __init__(self, problem: Problem, previous: "_Data | None") -> None:
        self.problem, self.weight = problem, _vector(problem.sample_weight)
        self.target = _vector(problem._target)
        clip = problem.loss._clip()
        assert clip is not None
        counted = np.where(self.weight > 0, self.weight, 1.0)  # 0·∞ is no bound
        self.clip, self.low, self.high = clip, clip.low * counted, clip.high * counted
        link = problem.graph.weight.item()  # type: ignore[operator]
        self.table_scale = np.array([1, link, link, link])
        if previous is not None and previous.problem.common is problem.common:
            self.factors: tuple[np.ndarray, ...] = previous.factors
        else:
            self.factors = _orthonormalise(problem.common)
        self.mean, self.basis, self.triangle, self.inverse = self.factors

    def serves(self, problem: Problem) -> bool:
        """Whether the problem differs at most in its penalty."""
        return have_same(
            problem, self.problem, "y", "common", "sample_weight", "offset", "loss", "graph"
        )


@dataclass
class _Memory:
    data: _Data
    table: np.ndarray
    order: np.ndarray  # the rows, sorted by θ
    theta: np.ndarray  # for the centred covariates
    coef: np.ndarray  # of the basis
    stiffness: float
    # For a loss with a kink: each row's force, and the schedule of the method of multipliers.
    multiplier: np.ndarray | None
    max_stiffness: float
    inner_tol: float = 1e-2

    def residuals(self) -> np.ndarray:
        return self.data.target - self.theta - np.einsum("c,cn->n", self.coef, self.data.basis)


class Sorted(Scheme):
    """Solves for one response's intercepts over all pairs, without visiting the pairs.

    Among sorted scalars the L1 fusion term is linear, so its prox is an isotonic regression, and
    the concave part of MCP or SCAD is linearised from running sums. Each iteration is exact, in
    O(n log n) time and O(n) memory, and hundreds run in one compiled call. The L1 and quantile
    losses enter by the method of multipliers, whose steps then count as the iterations. Other
    losses enter through ``IRLS(Sorted())``.

    Examples:
        >>> import fusiontorch as ft
        >>> y = torch.cat([torch.linspace(0, 1, 50_000), torch.linspace(9, 10, 50_000)]).double()
        >>> ft.Solver(Sorted()).solve(ft.Problem(y)).n_groups
        2
    """

    check_every = 1000

    def objection(self, problem: Problem) -> str | None:
        if problem.y.device.type != "cpu":
            return "it runs on the CPU only"
        if problem.q > 1 or problem.d > 1 or not (problem.varying == 1).all():
            return "it needs one response and subgroup intercepts"
        if problem.units is not None:
            return "it needs a Θ for each row, and so no units"
        if not isinstance(problem.graph, graphs.Complete) or isinstance(problem.fusion, Tangent):
            return "it needs all pairs, with equal weights"
        if problem.sparsity is not None or problem.shift is not None:
            return "it has no sparsity or shift term"
        if problem.loss._clip() is None:
            return f"it cannot evaluate the loss {problem.loss}"
        shape = shape_of(problem.fusion)
        if shape.table is None or shape.steep or not shape.concave:
            return "it needs a concave, piecewise-quadratic penalty with a finite slope at zero"
        return None

    def start(self, problem: Problem, state: State) -> State:
        old = state.memory if isinstance(state.memory, _Memory) else None
        data = None if old is None else old.data
        if data is None or not data.serves(problem):
            data = _Data(problem, data)
        beta, table = _vector(state.beta), shape_of(problem.fusion).table
        theta = _vector(state.theta) + data.mean @ beta
        stiffness, multiplier = data.clip.stiffness, None
        if stiffness == math.inf:
            stiffness = 3 * state.scale.force / state.scale.eta / data.weight.mean()
            multiplier = np.zeros(problem.n) if old is None else old.multiplier
        memory = _Memory(
            data=data,
            table=data.table_scale * table,
            order=np.argsort(theta) if old is None else old.order,
            theta=theta,
            coef=data.triangle @ beta,
            stiffness=stiffness,
            multiplier=multiplier,
            max_stiffness=1e4 * stiffness,
        )
        return State(state.theta, state.beta, None, state.scale, memory)

    def forward(self, problem: Problem, state: State) -> State:
        return self.run(problem, state, 1, 0.0).state

    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        memory: _Memory = state.memory
        data, scale = memory.data, state.scale
        target, steps = data.target, min(max_iter, self.check_every)
        if memory.multiplier is not None:
            target = target + memory.multiplier / memory.stiffness
            steps, tol = _STEPS_PER_MULTIPLIER, max(tol, memory.inner_tol)
        row_cost = 40 + 2 * problem.p + problem.n // 12_000  # long arrays outgrow the caches
        count, unbalanced = sorted_fusion.descend(
            memory.theta,
            memory.coef,
            memory.order,
            data.basis,
            target,
            memory.stiffness * data.weight,
            data.low,
            data.high,
            memory.table,
            affordable(steps, problem.n * row_cost),
            tol * scale.force,
        )
        residual = unbalanced / scale.force
        if memory.multiplier is not None:
            count, residual = 1, worst(residual, _update_multiplier(memory, residual, scale.eta))
        beta = data.inverse @ memory.coef
        theta = memory.theta - data.mean @ beta
        if not math.isfinite(theta.sum()):
            residual = math.nan
        rows, slopes = torch.from_numpy(theta[:, None, None]), torch.from_numpy(beta[:, None])
        if state.theta.dtype != torch.float64:
            rows, slopes = rows.float(), slopes.float()
        return Progress(State(rows, slopes, None, scale, memory, exact=True), count, residual)

    def _conclude(self, problem: Problem, state: State) -> tuple[Tensor, float]:
        memory: _Memory = state.memory
        data, theta = memory.data, _vector(state.theta)
        labels, objective = sorted_fusion.conclude(
            theta, memory.order, memory.residuals(), data.weight, data.clip[:3], memory.table
        )
        return torch.from_numpy(labels), objective


def _update_multiplier(memory: _Memory, residual: float, unit: float) -> float:
    """One step of the method of multipliers, if it is due. Returns the constraint's violation."""
    clip, old = memory.data.clip, memory.multiplier
    force = np.clip(old + memory.stiffness * memory.residuals(), clip.low, clip.high)
    violation = np.abs(force - old)[memory.data.weight > 0].max() / memory.stiffness / unit
    if residual <= max(memory.inner_tol, violation):
        memory.multiplier, memory.inner_tol = force, min(memory.inner_tol, violation)
        memory.stiffness = min(2 * memory.stiffness, memory.max_stiffness)
    return violation


def _orthonormalise(common: Tensor) -> tuple[np.ndarray, ...]:
    x = common.detach().double()
    mean = x.mean(0)
    basis, triangle = torch.linalg.qr(x - mean)
    identity = torch.eye(len(mean), dtype=x.dtype, device=x.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
    return tuple(tensor.contiguous().numpy() for tensor in (mean, basis.T, triangle, inverse))


def _vector(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).ravel().astype(np.float64, copy=False)
