"""A head start for many scalars on all pairs, which saves listing most of those pairs."""

import torch

from fusiontorch import graphs, losses
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import replaced
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting._base import State
from fusiontorch.splitting._sorted import Sorted

_MANY_UNITS = 200
_TOL, _MAX_RUNS = 1e-3, 5


def head_start(problem: Problem, state: State) -> State:
    """The state after `Sorted` has run on as much of the problem as it can take."""
    if problem.n_units < _MANY_UNITS or problem.d * problem.q > 1:
        return state
    if not isinstance(problem.graph, graphs.Complete):
        return state
    free = torch.zeros(problem.p, dtype=torch.bool)
    if problem.units is None and problem.loss._clip() is not None:
        free = ~free
        if problem.sparsity is not None:  # it does not pull on the largest coefficients
            free = state.beta[:, 0].abs() > shape_of(problem.sparsity).reach
        held = problem.predictor(0 * state.theta, state.beta * ~free[:, None], state.shift)
        stand_in = replaced(problem, common=problem.common[:, free], offset=held)
    else:
        stand_in = _around_start(problem, state)
    stand_in, scheme = replaced(stand_in, sparsity=None, shift=None), Sorted()
    if scheme.objection(stand_in) is not None:
        return state
    after = scheme.start(stand_in, State(state.theta, state.beta[free], None, state.scale))
    for _ in range(_MAX_RUNS):
        after, _, residual, _ = scheme.run(stand_in, after, scheme.check_every, _TOL)
        if not residual > _TOL:
            break
    beta = state.beta.clone()
    beta[free] = after.beta
    return state.replace(theta=after.theta, beta=beta)


def _around_start(problem: Problem, state: State) -> Problem:
    """One row for each unit, whose loss is a parabola with the unit's own gradient."""
    eta, z = problem.predictor(state.theta, state.beta, state.shift), problem.varying
    weight = problem.sample_weight[:, None]
    typical = state.scale.force / state.scale.eta / weight.mean()
    curvature = problem._unit_sums(typical * weight * z.square())
    gradient = problem._unit_sums(weight * z * problem.loss.gradient(eta, problem.y))
    y = state.theta[:, 0] - torch.where(curvature > 0, gradient / curvature, 0.0)
    data = {"y": y, "common": y[:, :0], "varying": torch.ones_like(y), "offset": None}
    data |= {"sample_weight": curvature[:, 0], "units": None, "unit_names": None}
    return replaced(problem, loss=losses.Squared(), **data)
