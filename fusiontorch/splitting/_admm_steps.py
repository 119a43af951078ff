"""ADMM's iterations: in torch for any problem and device, and compiled for the common ones."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fusiontorch._kernels import admm
from fusiontorch._kernels.dispatch import thread_pool, to_array
from fusiontorch.losses._base import Clip
from fusiontorch.splitting._admm_plan import Plan, Variables
from fusiontorch.splitting._base import largest


class Readings(NamedTuple):
    """The largest net forces and constraint violations after an iteration, in the data's units."""

    force_on_theta: float
    force_on_rest: float
    largest_force: float  # of the loss on one row
    mean_force: float
    fusion: float
    loss: float = 0.0
    sparsity: float = 0.0  # in the units of η
    shift: float = 0.0


class Outcome(NamedTuple):
    """B and e with their exact zeros, and the readings; a GPU waits only when those are read."""

    beta: Tensor
    shift: Tensor | None
    readings: Callable[[], Readings]


Steps = Callable[[int], Outcome]


def steps_for(plan: Plan, variables: Variables) -> Steps:
    """A function that runs a given number of iterations, in place."""
    if plan.sweep.on_device is not None:
        from fusiontorch.splitting._admm_launches import Launches

        if Launches.suit(plan):
            return Launches(plan, variables)
    clip, sweep = plan.problem.loss._clip(), plan.sweep.cpu_arguments()
    plain = plan.problem.units is None and not {"sparsity", "shift"} & set(plan.splits)
    if clip is None or sweep is None or not plain:
        return partial(torch_steps, plan, variables)
    return _compiled_steps(plan, variables, sweep)


def torch_steps(plan: Plan, variables: Variables, count: int) -> Outcome:
    """Each split takes its prox and keeps the leftover as its scaled dual, u. The linear step
    then moves against the drives ρ(2u_new − u_old), and the gradient of a loss that is not split.
    """
    problem, v, rho = plan.problem, variables, plan.rhos["fusion"]
    shift = v.shift if "shift" in plan.splits else None
    for _ in range(count):
        eta = problem.predictor(v.theta, v.beta, shift)
        scatter, edge_change = plan.sweep(v.theta, v.edge_dual)
        drives = {"fusion": rho * (2 * scatter - v.scatter)}
        v.scatter.copy_(scatter)
        split, changes = {}, {}
        for name, weight in plan.splits.items():
            value = {"loss": eta, "sparsity": v.beta, "shift": v.shift}[name]
            point = value + v.duals[name]
            if name == "loss":
                split[name] = problem.loss.prox(point, problem.y, 1 / plan.rhos[name])
            else:
                split[name] = plan.penalties[name].prox(point, 1 / weight)
            changes[name] = value - split[name]
            drives[name] = weight * (v.duals[name].add_(changes[name]) + changes[name])
        if "loss" not in drives:
            gradient = problem.loss.gradient(eta, problem.y)
            drives["loss"] = problem.sample_weight[:, None] * gradient
        _linear_step(plan, v, drives)

    def readings() -> Readings:
        forces = {name: weight * v.duals[name] for name, weight in plan.splits.items()}
        force = forces.setdefault("loss", drives["loss"])
        on_theta, on_beta = _net(plan, force, {**forces, "fusion": rho * v.scatter})
        on_theta /= plan.problem.n / plan.problem.n_units
        on_rest = largest(on_beta / plan.design.lengths)
        if "shift" in forces:
            on_rest = torch.maximum(on_rest, largest(force + forces["shift"]))
        if "sparsity" in changes:
            changes["sparsity"] = on_predictor(plan, changes["sparsity"])
        values = [largest(on_theta), on_rest, largest(force), force.abs().mean(), edge_change]
        first = problem.graph._max(torch.stack([*values, *map(largest, changes.values())])).tolist()
        return Readings(*first[:5], **dict(zip(changes, first[5:], strict=True)))

    beta = split["sparsity"] if "sparsity" in split else v.beta.clone()
    return Outcome(beta, split.get("shift"), readings)


def on_predictor(plan: Plan, change: Tensor) -> Tensor:
    """A change in B, in the units of η. Collinear columns can hide it, so each counts alone too."""
    alone = change * plan.design.lengths / plan.problem.n**0.5
    return torch.cat([alone, plan.problem.common @ change])


def _net(plan: Plan, on_eta: Tensor, others: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The total of the terms' pulls on Θ, and on B along `design.x`."""
    on_eta = on_eta.double()
    on_theta = plan.problem._unit_sums(plan.design.z[:, :, None] * on_eta[:, None, :])
    on_theta = on_theta + others["fusion"]
    on_beta = plan.design.x.T @ on_eta
    return on_theta, on_beta + others["sparsity"] if "sparsity" in others else on_beta


def _linear_step(plan: Plan, v: Variables, drives: dict[str, Tensor]) -> None:
    on_eta = drives["loss"]
    if "shift" in drives:
        stiffness = plan.curvature + plan.splits["shift"]
        shift = (on_eta + drives["shift"]) / stiffness
        on_eta = on_eta - plan.curvature * shift
    theta, beta = (move.to(v.theta.dtype) for move in plan.solve(*_net(plan, on_eta, drives)))
    v.theta.sub_(theta)
    v.beta.sub_(beta)
    if "shift" in drives:
        problem = plan.problem
        moved = (problem.varying[:, :, None] * problem._for_rows(theta)).sum(1)
        moved += problem.common @ beta
        v.shift.sub_(shift - plan.curvature / stiffness * moved)


def leftover_of(clip: Clip, step: float) -> tuple[float, float, float]:
    """What the loss's prox leaves of η − y is that times a gain, between a low and a high."""
    gain = 1.0 if clip.stiffness == math.inf else 1 - 1 / (1 + clip.stiffness * step)
    return gain, -step * clip.high, -step * clip.low


def _compiled_steps(plan: Plan, v: Variables, sweep: tuple) -> Steps:
    problem, design, clip = plan.problem, plan.design, plan.problem.loss._clip()
    assert clip is not None
    tables = (
        design.z,
        problem._target,
        plan.curvature[:, 0],
        design.x.T,
        design.overlap,
        plan.solve.response.T,
        plan.solve.schur_inverse,
    )
    loss_dual = v.duals.get("loss", v.shift)  # empty if the loss is not split
    arguments = (
        *(view.numpy() for view in (v.theta, v.beta, v.edge_dual, v.scatter, loss_dual)),
        admm.Regression(*(to_array(table.double()) for table in tables)),
        plan.solve.rows.compiled,
        np.ravel(to_array(design.lengths)),
        (*leftover_of(clip, 1 / plan.rhos.get("loss", 1.0)), clip.radial),
        plan.rhos["fusion"],
        *sweep,
    )

    def steps(count: int) -> Outcome:
        with thread_pool():
            readings = Readings(*admm.iterate(count, *arguments))
        return Outcome(v.beta.clone(), None, lambda: readings)

    return steps
