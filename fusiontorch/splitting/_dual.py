"""What AMA and Dykstra share: they ascend the dual of a weighted convex clustering problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fusiontorch import losses
from fusiontorch._solve.problem import Problem
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._base import Progress, Scheme, State, worst


@dataclass
class DualMemory:
    """Under the edges' net force f (n, 1, q), the best Θ is centre − compliance·f."""

    centre: Tensor  # (n, 1, q)
    compliance: Tensor  # (n, 1, 1)
    violation: Tensor  # the largest gap that the last iteration tried to close


class DualScheme(Scheme):
    """A scheme that keeps only the edges' forces, and stops on the duality gap."""

    def objection(self, problem: Problem) -> str | None:
        return objection_to_flows(problem)

    def residual(self, problem: Problem, before: State, after: State) -> float:
        """The relative duality gap, or the largest gap between rows that should have fused."""
        return worst(self._violation(after), relative_gap(problem, after))

    def _checked(self, problem: Problem, state: State, count: int, tol: float) -> Progress:
        residual = self._violation(state)
        if residual <= tol:  # the gap costs a pass over the edges, so it waits until it may decide
            residual = worst(residual, relative_gap(problem, state))
        return Progress(state, count, residual)

    def _violation(self, state: State) -> float:
        return (state.memory.violation + 0 * state.theta.sum()).item() / state.scale.theta


def objection_to_flows(problem: Problem) -> str | None:
    """Why the problem is not weighted convex clustering, or None if it is."""
    if type(problem.loss) is not losses.Squared:
        return "it needs the squared loss"
    if problem.p or problem.d > 1 or problem.shift is not None:
        return "it needs one varying column, and no common covariates or shift"
    if not problem._unit_sums(problem.sample_weight * problem.varying[:, 0].abs()).all():
        return "it needs every row to have weight"
    shape = shape_of(problem.fusion)
    linear = shape.convex and shape.concave and shape.table is not None
    if not (linear or isinstance(problem.fusion, Tangent)):
        return "it needs an L1 penalty"
    return None


def centre_and_compliance(problem: Problem) -> tuple[Tensor, Tensor]:
    """The first two fields of `DualMemory`."""
    weighted = problem.sample_weight[:, None] * problem.varying
    compliance = 1 / problem._unit_sums(weighted * problem.varying)
    centre = compliance * problem._unit_sums(weighted * problem._target)
    return centre[:, None, :], compliance[:, :, None]


@torch.no_grad()
def relative_gap(problem: Problem, state: State) -> float:
    """The duality gap, which bounds the objective's error, as a share of the objective."""
    memory: DualMemory = state.memory
    theta, centre = state.theta.double(), memory.centre.double()
    force = (centre - theta) / memory.compliance
    fusion = problem._fusion_cost(theta.flatten(1))
    gap = fusion - (force * (theta - theta.mean(0))).sum()
    objective = fusion + 0.5 * (force * (centre - theta)).sum()
    # Rounding Θ costs a large λ that much on every fused edge, however exact the forces.
    floor = torch.finfo(state.theta.dtype).eps ** 0.5 * state.scale.force * state.scale.eta
    return (gap / (objective + problem.n * floor)).item()
