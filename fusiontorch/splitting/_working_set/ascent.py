"""Large convex clustering problems, by coordinate ascent on the flows."""

import math

import numpy as np

from fusiontorch import graphs
from fusiontorch._kernels import flows
from fusiontorch._kernels.components import group_sums
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._kernels.springs import unrolled
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import have_same, replaced
from fusiontorch.splitting._base import State, affordable
from fusiontorch.splitting._dual import centre_and_compliance, objection_to_flows
from fusiontorch.splitting._working_set.inner import Advance, Forces, InnerSolver
from fusiontorch.splitting._working_set.partition import Partition
from fusiontorch.splitting._working_set.profile import Profile

_MANY_UNITS = 5000  # from which a factor costs more than the sweeps
_SWEEPS = 10  # between two assessments
_CLOSEST = 1e-9  # of the problem's scale; nodes this near have fused
_STEP_GAP = 1e-3  # on the way to a distant λ, where most errors are swallowed by later fusions
_FINAL_GAP = 1e-4  # the least accuracy at which to fuse
_STEP_ROUNDS = 1000
_OWN_SHARE = 0.25  # of the gap; the rest is for the flows within the groups


class Ascent(InnerSolver):
    """For the squared loss and an L1 penalty. Its residual is the relative duality gap.

    Nodes joined by edges that are not full have fused. A distant λ is reached by doubling, so that
    the graph has shrunk by then.
    """

    def __init__(self, partition: Partition) -> None:
        super().__init__(partition)
        self.problem: Problem | None = None
        self.summed_for: np.ndarray | None = None
        self.reached, self.unroll = 0.0, unrolled(partition.width)

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether it can solve the problem, and faster than Newton's method."""
        if problem.n_units < _MANY_UNITS or isinstance(problem.graph, graphs.Complete):
            return False
        return objection_to_flows(problem) is None

    def start(self, problem: Problem, state: State) -> None:
        old, self.problem, self.scale = self.problem, problem, state.scale
        self.beta, self.shift = np.empty((0, problem.q)), None
        self.slope = Profile.of(problem.fusion).slope
        if old is None or not have_same(problem, old, "y", "varying", "sample_weight", "offset"):
            self._take_rows(problem)
        if old is None:
            self.first_slope = self._first_slope()

    def advance(self, budget: int, tol: float, merging: bool) -> Advance:
        self._sum_up()
        self.wanted = max(min(tol, _FINAL_GAP), 1e-15)
        if not self.slope:  # the sweeps would divide by zero
            return self._fit_alone()
        self.reached = min(self.slope, max(2 * self.reached, self.first_slope) or self.slope)
        if self.reached < self.slope:
            return Advance(0, math.inf, self._ascend(_STEP_ROUNDS, _STEP_GAP)[2])
        share = _OWN_SHARE if self.partition.splits else 1.0
        count, gap, labels = self._ascend(budget, share * self.wanted)
        if (gap := gap / share) <= self.wanted:
            return Advance(count, gap, labels)
        # A tolerance too loose to fuse by must not end the run.
        return Advance(count, gap if not gap <= tol else math.nextafter(tol, math.inf), None)

    def forces(self) -> Forces:
        theta = (self.partition.theta - self.middle).take(self.partition.node_of, axis=0)
        allowed_gap = (1 - _OWN_SHARE) * self.wanted * (self.value + self.floor)
        allowance = np.sqrt(2 * allowed_gap / len(theta) * self.atom_masses)
        slopes = np.full(len(self.partition.network.heads), self.slope)
        of_loss = self.atom_moments - self.atom_masses[:, None] * theta
        return Forces(of_loss, slopes, self.slope, allowance, 1 / self.atom_masses.mean())

    def objective(self) -> float:
        return self.value

    def _fit_alone(self) -> Advance:
        """With no pull, each node sits at its own centre."""
        network, centres = self.partition.network, self.centres
        self.partition.theta, self.value = centres + self.middle, self.within
        gaps = np.abs(centres[network.heads] - centres[network.tails]).max(1)
        return Advance(0, 0.0, network.components(len(centres), gaps < _CLOSEST * self.scale.theta))

    def _take_rows(self, problem: Problem) -> None:
        """The loss is a constant plus ½Σ mass·‖θ − centre‖² over the atoms."""
        exact, partition = _in_float64(problem), self.partition
        centres, compliances = centre_and_compliance(exact)
        misfit = exact.sample_weight @ exact.loss(exact.predictor(centres), exact.y)
        self.atom_masses = np.tile(1 / to_array(compliances).take(partition.order), partition.parts)
        atoms = partition.by_atom(to_array(centres))
        self.middle = atoms.mean(0)  # small values keep their digits
        self.atom_moments = self.atom_masses[:, None] * (atoms - self.middle)
        self.pooled = misfit.item() + 0.5 * float(np.vdot(self.atom_moments, atoms - self.middle))
        self.floor, self.summed_for = 1e-8 * self.pooled + 1e-300, None

    def _sum_up(self) -> None:
        """The same for the nodes."""
        node_of, count = self.partition.node_of, len(self.partition.theta)
        if self.summed_for is not node_of:
            self.masses, self.summed_for = np.bincount(node_of, self.atom_masses)[:, None], node_of
            moments = group_sums(node_of, self.atom_moments, count)
            self.centres = moments / self.masses
            self.within = max(self.pooled - 0.5 * float(np.vdot(moments, self.centres)), 0.0)

    def _first_slope(self) -> float:
        """About where neighbours begin to fuse."""
        network, theta = self.partition.network, self.partition.theta
        if not (total := network.weights.sum()):
            return 0.0
        length = flows.slack(self.unroll, network, theta)[0] / total
        pull = total / len(network.weights) * math.sqrt(2 * len(network.weights) / len(theta))
        return float(length / pull * np.median(self.atom_masses))

    def _ascend(self, budget: int, tol: float) -> tuple[int, float, np.ndarray]:
        """Improve the flows until they prove some point optimal to a relative gap of `tol`.

        Returns the rounds taken, the gap, and which nodes have fused at that point.
        """
        partition, network, masses = self.partition, self.partition.network, self.masses
        dual = masses * self.centres
        flows.drain(network, np.array([self.reached]), dual)
        dual /= masses  # the best point for these flows
        best, labels = partition.theta - self.middle, np.arange(len(dual))
        (self.value, gap), count = self._assess(best, dual), 0
        compliance, at_once = (
            self.reached / masses[:, 0],
            affordable(_SWEEPS, 50 * network.flow.size),
        )
        while count < budget and gap > tol * (self.value + self.floor):
            for _ in range(0, _SWEEPS, at_once):
                flows.sweep(self.unroll, network, compliance, 1.0, dual, at_once)
            holding = flows.holding(self.unroll, network, dual, _CLOSEST * self.scale.theta)
            groups = network.components(len(dual), holding)
            totals = np.bincount(groups, masses[:, 0])[:, None]
            trial = (group_sums(groups, masses * dual, len(totals)) / totals).take(groups, axis=0)
            value, trial_gap = self._assess(trial, dual)
            if value >= self.value:  # the dual's value is the same for both points
                gap = max(trial_gap + self.value - value, 0.0)
            else:
                self.value, gap, best, labels = value, trial_gap, trial, groups
            count += 1
        partition.theta = best + self.middle
        return count, gap / (self.value + self.floor), labels

    def _assess(self, theta: np.ndarray, dual: np.ndarray) -> tuple[float, float]:
        """The objective at `theta`, and the duality gap."""
        fusion, missed = flows.slack(self.unroll, self.partition.network, theta)
        errors = theta - self.centres, theta - dual
        fit, apart = (0.5 * float(np.vdot(self.masses * error, error)) for error in errors)
        return self.within + fit + self.reached * fusion, apart + self.reached * missed


def _in_float64(problem: Problem) -> Problem:
    names = ["y", "varying", "sample_weight", *["offset"] * (problem.offset is not None)]
    return replaced(problem, **{name: getattr(problem, name).double() for name in names})
