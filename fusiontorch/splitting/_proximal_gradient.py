"""Accelerated proximal gradient: Liu's iterative operator splitting for samples (IOSA)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fusiontorch import losses
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import have_same, replaced
from fusiontorch.splitting._base import Scale, Scheme, State, largest, worst
from fusiontorch.splitting._linear import Design
from fusiontorch.splitting._model_check import rise_above_tangent
from fusiontorch.splitting._nested import Nested, NestedMemory
from fusiontorch.splitting._row_solvers import balanced_inverse

_MAX_BACKTRACKS = 60
_RELAX_EVERY = 10  # iterations after which a longer step is tried

Point = list[Tensor]  # Θ + overlap·B as (n, d·q); B; and e, which may have no rows


class _Metric:
    """How stiffly each block of a `Point` is held, per unit of the loss's curvature."""

    def __init__(self, problem: Problem) -> None:
        design, weight = Design(problem), problem.sample_weight[:, None]
        self.x, self.overlap = design.x.to(weight.dtype), design.overlap.to(weight.dtype)
        self.lengths = design.lengths.to(weight.dtype)
        rows = problem._unit_sums(weight * problem.varying.square().sum(1, keepdim=True))
        self.rows = rows.clamp_min(0.3 * rows.mean())  # (n_units, 1)
        self.shift = weight.clamp_min(0.3 * weight.mean())[: 0 if problem.shift is None else None]
        root = weight.sqrt() * self.x / self.lengths.T
        self.gram: Tensor | None = None
        if problem.sparsity is None and problem.p:
            self.gram = self.x.T @ (weight * self.x)
            self.inverse = balanced_inverse(self.gram.double(), 1e-14).to(weight.dtype)
        else:  # a prox needs a diagonal metric
            spread = torch.linalg.matrix_norm(root, 2).square().clamp_min(1e-30) if problem.p else 1
            self.columns = spread * self.lengths.square()

    def times(self, point: Point) -> Point:
        theta, beta, shift = point
        on_beta = self.columns * beta if self.gram is None else self.gram @ beta
        return [self.rows * theta, on_beta, self.shift * shift]


@dataclass
class _Notes:
    problem: Problem  # that the metric was made for
    metric: _Metric
    curvature: float  # the reciprocal of the step
    stand_in: Problem
    stand_in_curvature: float = 0.0
    previous: Point | None = None
    age: int = 0  # iterations since the momentum was last dropped


class ProximalGradient(Nested):
    """A gradient step on a smooth loss, then the prox of the penalties (Liu, 2021).

    The prox of the fusion term is a convex clustering problem, which the inner scheme solves
    warm. The step backtracks, so the loss needs no bound on its curvature, and FISTA's momentum
    is dropped whenever it points uphill.

    Args:
        inner: solves each clustering problem: ``ADMM()``, the default, ``AMA()`` or ``Dykstra()``.
        accelerated: whether to use momentum.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([1, 2, 30], loss=ft.losses.Poisson(), fusion=ft.penalties.L1(1.0))
        >>> solution = ft.Solver(ProximalGradient(ft.splitting.AMA())).solve(problem)
        >>> solution.theta.exp().ravel().round(decimals=3).tolist()
        [2.5, 2.5, 28.0]
    """

    def __init__(self, inner: Scheme | None = None, accelerated: bool = True) -> None:
        super().__init__(inner)
        self.accelerated = accelerated

    def objection(self, problem: Problem) -> str | None:
        if not problem.loss._is_smooth(problem.y):
            return f"the loss {problem.loss} has a kink, and so no gradient"
        return self.inner.objection(_clustering(problem))

    def forward(self, problem: Problem, state: State) -> State:
        memory: NestedMemory = state.memory
        notes: _Notes = memory.notes
        metric, scale = notes.metric, state.scale
        here = _to_point(problem, metric, state)
        momentum = notes.age / (notes.age + 3) if self.accelerated else 0.0
        ahead = [
            x + momentum * (x - old) for x, old in zip(here, notes.previous or here, strict=True)
        ]
        eta = _predictor(problem, metric, ahead)
        gradient = problem.loss.gradient(eta, problem.y)
        if memory.rounds % _RELAX_EVERY == _RELAX_EVERY - 1:
            notes.curvature /= 1.5

        for _ in range(_MAX_BACKTRACKS):
            new, inner_residual = self._step(problem, state, ahead, gradient)
            step = [x - y for x, y in zip(new, ahead, strict=True)]
            forces = [notes.curvature * force for force in metric.times(step)]
            rise = rise_above_tangent(problem, eta, gradient, _predictor(problem, metric, new))
            if not problem.sample_weight @ rise > 0.505 * _inner_product(forces, step):
                break
            notes.curvature *= 2

        travel = [x - y for x, y in zip(new, here, strict=True)]
        notes.previous, notes.age = here, 0 if _inner_product(forces, travel) < 0 else notes.age + 1
        units: list[Tensor | float] = [scale.eta / scale.theta, metric.lengths, 1.0]
        net = torch.stack([largest(f / unit) for f, unit in zip(forces, units, strict=True)]).max()
        force = largest(problem.sample_weight[:, None] * gradient).clamp_min(0.1 * scale.force)
        memory.residual = worst(inner_residual, (net / force).item())
        theta = new[0].view_as(state.theta) - metric.overlap @ new[1]
        return State(theta, new[1], None if state.shift is None else new[2], scale, memory)

    def extra_repr(self) -> str:
        return "" if self.accelerated else "accelerated=False"

    def _notes(self, problem: Problem, state: State) -> _Notes:
        old = state.memory.notes if isinstance(state.memory, NestedMemory) else None
        if old is not None and have_same(
            problem, old.problem, "common", "varying", "sample_weight"
        ):
            stand_in = replaced(old.stand_in, fusion=problem.fusion, graph=problem.graph)
            return _Notes(problem, old.metric, old.curvature, stand_in, old.stand_in_curvature)
        typical = state.scale.force / state.scale.eta / problem.sample_weight.mean().item()
        return _Notes(problem, _Metric(problem), typical, _clustering(problem))

    def _step(
        self, problem: Problem, state: State, ahead: Point, gradient: Tensor
    ) -> tuple[Point, float]:
        """The proximal gradient step from `ahead`, and the inner scheme's residual."""
        notes: _Notes = state.memory.notes
        metric, (theta, beta, shift), scale = notes.metric, ahead, state.scale
        pull = problem.sample_weight[:, None] * gradient / notes.curvature  # (n, q)
        if metric.gram is not None:
            beta = beta - metric.inverse @ (metric.x.T @ pull)
        elif problem.sparsity is not None and problem.p:
            beta = beta - metric.x.T @ pull / metric.columns
            beta = problem.sparsity.prox(beta, 1 / (notes.curvature * metric.columns))
        if problem.shift is not None:
            shift = shift - pull / metric.shift
            shift = problem.shift.prox(shift, 1 / (notes.curvature * metric.shift))

        if notes.stand_in_curvature != notes.curvature:  # the same weights keep a factorisation
            weight = notes.curvature * metric.rows[:, 0]
            notes.stand_in = replaced(notes.stand_in, sample_weight=weight)
            notes.stand_in_curvature = notes.curvature
        on_theta = problem._unit_sums(problem.varying[:, :, None] * pull[:, None, :])
        target = theta - on_theta.flatten(1) / metric.rows
        inner_scale = Scale(scale.theta, scale.theta, scale.force * scale.eta / scale.theta)
        start = State(theta[:, None, :], target[:0], None, inner_scale)
        fused, residual = self._solve(replaced(notes.stand_in, y=target), start, state.memory)
        return [fused.theta[:, 0], beta, shift], residual


def _clustering(problem: Problem) -> Problem:
    """The problem whose solution is the fusion term's prox, with placeholders for its data."""
    ones = problem.y.new_ones(problem.n_units, problem.d * problem.q)
    return replaced(
        problem,
        y=ones,
        common=ones[:, :0],
        varying=ones[:, :1],
        sample_weight=ones[:, 0],
        offset=None,
        units=None,
        unit_names=None,
        loss=losses.Squared(),
        sparsity=None,
        shift=None,
    )


def _to_point(problem: Problem, metric: _Metric, state: State) -> Point:
    shift = problem.y[:0] if state.shift is None else state.shift
    return [(state.theta + metric.overlap @ state.beta).flatten(1), state.beta, shift]


def _predictor(problem: Problem, metric: _Metric, point: Point) -> Tensor:
    theta, beta, shift = point
    theta = theta.reshape(problem.n_units, problem.d, problem.q)
    return problem.predictor(theta, None, shift if len(shift) else None) + metric.x @ beta


def _inner_product(a: Point, b: Point) -> Tensor:
    return torch.stack([(x * y).sum() for x, y in zip(a, b, strict=True)]).sum()
