"""How ADMM splits a problem, and everything that follows from its step sizes."""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import have_same
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting._base import Scale
from fusiontorch.splitting._edges import FusionSweep
from fusiontorch.splitting._linear import Design, LinearStep

_RANGE = 1e5  # how far a step size may adapt from its first value


class Variables:
    """The linear step's unknowns and the scaled duals, as views of one vector.

    The split copies need not be stored: each is its prox's input less its dual.
    """

    def __init__(self, problem: Problem, splits: list[str]) -> None:
        n, d, q, p = problem.n, problem.d, problem.q, problem.p
        shapes = [(d * q, problem.graph.n_edges), *[(problem.n_units, d, q)] * 2, (p, q)]
        shapes += [(n if "shift" in splits else 0, q)]
        shapes += [(p if name == "sparsity" else n, q) for name in splits]
        sizes = [math.prod(shape) for shape in shapes]
        self.flat = problem.y.new_zeros(sum(sizes))
        views = map(Tensor.view, self.flat.split(sizes), shapes)
        # `scatter` is the weighted sum of `edge_dual` at each row.
        self.edge_dual, self.scatter, self.theta, self.beta, self.shift, *duals = views
        self.duals = dict(zip(splits, duals, strict=True))
        self.coefficients = self.flat[sum(sizes[:2]) : sum(sizes[:4])].view(-1, q)  # Θ, then B

    def rescale(self, old: dict[str, float], new: dict[str, float]) -> None:
        """Keep the unscaled duals as they are, under new step sizes."""
        scaled = [("fusion", self.edge_dual), ("fusion", self.scatter), *self.duals.items()]
        for name, dual in scaled:
            if old[name] != new[name]:
                dual.mul_(old[name] / new[name])


class Plan:
    """The splits, sweep and factorisation for one problem and one set of step sizes.

    `rhos` holds one number per term. An edge's weight in the augmented Lagrangian is that number
    times w_ij, and a row's is that number times s_i, so uneven weights cost few iterations.
    """

    def __init__(
        self, problem: Problem, scale: Scale, fixed_rho: float | None, previous: "Plan | None"
    ) -> None:
        self.problem, self.scale = problem, scale
        reusable = previous is not None and previous.design.serves(problem)
        self.design: Design = previous.design if previous and reusable else Design(problem)
        self.nonconvex = set() if problem.loss.convex else {"loss"}
        terms = {"sparsity": problem.sparsity, "shift": problem.shift}
        self.penalties = {
            k: p._fixed_on(problem.y.device) for k, p in terms.items() if p is not None
        }
        self.limits: dict[str, tuple[float, float]] = {}
        rhos = self._first_rhos()
        if previous is not None:
            rhos = {name: self.bounded(name, previous.rhos[name]) for name in rhos}
        self._build(rhos if fixed_rho is None else {**rhos, "fusion": fixed_rho}, previous)

    def with_rhos(self, rhos: dict[str, float]) -> "Plan":
        """The same plan with other step sizes."""
        plan = copy.copy(self)
        vars(plan).pop("metric", None)
        plan._build(rhos, None)
        return plan

    def bounded(self, name: str, rho: float) -> float:
        """The nearest step size that the term allows."""
        low, high = self.limits[name]
        return min(max(rho, low), high)

    @cached_property
    def metric(self) -> Tensor:
        """Weights for `Variables.flat` that put its entries on one scale."""
        graph, z, rho = self.problem.graph, self.problem.varying, self.rhos["fusion"]
        squares = Variables(self.problem, list(self.splits))
        squares.edge_dual.copy_(rho * graph.weights)
        own = 0.1 * self.curvature  # a split loss is mostly counted through its dual
        of_loss = self.problem._unit_sums(own * z.square())
        squares.theta.copy_((rho * graph.degree()[:, None] + of_loss)[:, :, None])
        squares.beta.copy_(own.mean() * self.design.lengths.square())
        for name, weight in self.splits.items():
            squares.duals[name].copy_(weight)
        if "shift" in self.splits:
            squares.shift.copy_(self.curvature + self.splits["shift"])
        return squares.flat.sqrt_()

    def _first_rhos(self) -> dict[str, float]:
        """Step sizes that match each term's stiffness to the loss's."""
        problem, scale = self.problem, self.scale
        stiffness = scale.force / scale.eta
        degree = problem.graph.degree().mean().item() or 1.0
        rhos = {"fusion": stiffness * (scale.eta / scale.theta) ** 2 / degree}
        rhos["fusion"] *= problem.n / problem.n_units
        if problem.sparsity is not None and problem.p:
            rhos["sparsity"] = stiffness * 0.1
        if problem.shift is not None:
            rhos["shift"] = stiffness
        for name, rho in rhos.items():
            shape = shape_of(getattr(problem, name))
            self.limits[name] = (rho / _RANGE, rho * _RANGE)
            if not shape.convex:
                self.nonconvex.add(name)
                rhos[name] = max(rho, self._stiff_enough(name, rho, shape.concavity))
                self.limits[name] = (rhos[name], rhos[name] * _RANGE)
        if self._splits_loss():
            rho = rhos["loss"] = stiffness / problem.sample_weight.mean().item()
            # Beside a split that must stay stiff, the residuals would wrongly call for a soft one.
            self.limits["loss"] = (rho if self.nonconvex else rho / _RANGE, rho * _RANGE)
        return rhos

    def _stiff_enough(self, name: str, rho: float, concavity: float) -> float:
        """A soft split makes a concave prox a wide threshold, which would fuse distant groups."""
        if not 0 < concavity < math.inf:
            graph = self.problem.graph
            return rho * (2 * graph.n_edges / graph.n if name == "fusion" else 1)
        size = self.design.lengths.min().item() ** 2 if name == "sparsity" else 1.0
        return 3 * concavity / size  # for MCP with γ = 3, the papers' ρ = 1

    def _splits_loss(self) -> bool:
        """Otherwise the loss joins the linear step, as the parabola that bounds it."""
        loss = self.problem.loss
        clip = loss._clip()
        exact = clip is not None and clip.high == math.inf
        return not exact and (loss.convex or loss.max_curvature is None)

    def _build(self, rhos: dict[str, float], previous: "Plan | None") -> None:
        problem = self.problem
        self.rhos = rhos
        self.sweep = FusionSweep(problem, 1 / rhos["fusion"])
        per_weight = rhos.get("loss") or problem.loss.max_curvature or 0.0
        self.curvature = per_weight * problem.sample_weight[:, None]  # (n, 1)
        self.splits: dict[str, Tensor] = {}  # the Lagrangian's weight on each row of each term
        if "loss" in rhos:
            self.splits["loss"] = self.curvature
        if "sparsity" in rhos:
            self.splits["sparsity"] = rhos["sparsity"] * self.design.lengths.square().to(problem.y)
        a = self.curvature
        if "shift" in rhos:  # e_i touches one row only, so it is eliminated there
            self.splits["shift"] = torch.full_like(a, rhos["shift"])
            a = a * rhos["shift"] / (a + rhos["shift"])
        if previous is not None and previous._factorises_like(self):
            self.solve: LinearStep = previous.solve
        else:
            kappa = rhos.get("sparsity", 0.0)
            self.solve = LinearStep(problem, self.design, a[:, 0], rhos["fusion"], kappa)

    def _factorises_like(self, other: "Plan") -> bool:
        return (
            self.rhos == other.rhos
            and self.design is other.design
            and have_same(self.problem, other.problem, "graph", "sample_weight")
        )
