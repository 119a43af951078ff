"""Newton's method on the contracted problem, for any loss and penalties."""

import math

import numpy as np
import torch

from fusiontorch._kernels.dispatch import to_array
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import have_same
from fusiontorch.splitting._base import State
from fusiontorch.splitting._working_set.descent import Descent
from fusiontorch.splitting._working_set.inner import Advance, Forces, InnerSolver
from fusiontorch.splitting._working_set.losses import ClippedLoss, SmoothLoss
from fusiontorch.splitting._working_set.objective import Objective, RowPenalty
from fusiontorch.splitting._working_set.partition import Partition
from fusiontorch.splitting._working_set.profile import Profile
from fusiontorch.splitting._working_set.sketch import can_sketch, sketch
from fusiontorch.splitting._working_set.terms import Springs
from fusiontorch.splitting._working_set.unknowns import HostDesign, Unknowns

# Kinks are rounded off within a radius, which is this share of the tolerance, within limits.
_RADIUS_SHARE, _RADII = 0.02, (1e-10, 1e-4)
_ZERO_SHARE = 0.01  # of the radius, for what is set to exactly zero without another step
_STIFFEST = 1e11  # a closed edge beside the loss; beyond that the factor would lose all its digits
_MERGE_SHARE = 0.1  # of the nodes, before which a new factor would cost more than it saves
_ROOMY = 0.98  # of an edge's squared capacity; a fuller one may yet open again
_FIRST_COLUMNS = 10
_ROUGH = 1e-3  # tolerances from here up are mostly reached by sketches
_COARSE = 1e-2  # beyond it, a tolerance also applies to the lengths of the edges
_SKETCHES = 3
_MOST_EDGES = 5_000_000  # in a sketch, or one iteration would keep Ctrl-C waiting


class Newton(InnerSolver):
    """Every kink, in the loss or in a penalty, is rounded off well within the tolerance. Each step
    solves for the point and the flows together.

    Rows of B that are zero stay out of the problem until the others have settled.
    """

    data: HostDesign
    loss: ClippedLoss | SmoothLoss
    problem: Problem

    def __init__(self, partition: Partition) -> None:
        super().__init__(partition)
        self.started, self.tol = False, 1e-6
        self.spacing = 0.0  # the median edge before any have fused, once that is needed
        self.arranged_for: object = None
        self.flows_are_stale = False

    def start(self, problem: Problem, state: State) -> None:
        self.scale, self.beta = state.scale, to_array(state.beta.double())
        self.shift = None if state.shift is None else to_array(state.shift.double())
        same_design = self.started and self.data.serves(problem)
        if not same_design:
            self.data = HostDesign(problem, to_array(state.theta.double()), self.beta)
        same = ("y", "sample_weight", "offset", "loss", "graph")
        if not same_design or not have_same(problem, self.problem, *same):
            self._take_rows(problem)
        self.problem, self.fusion = problem, Profile.of(problem.fusion)
        self.sparsity = self.shifts = None
        self.active = np.arange(problem.p)
        if problem.sparsity is not None:
            self.sparsity = RowPenalty.of(problem.sparsity, problem.p, problem.q)
            self.active = np.flatnonzero(self.beta.any(1))
        if problem.shift is not None:
            self.shifts = RowPenalty.of(problem.shift, problem.n, problem.q)
        profiles = [self.fusion, *(t.profile for t in (self.sparsity, self.shifts) if t)]
        convex = problem.loss.convex and all(profile.convex for profile in profiles)
        self.descent = Descent(self.scale, convex, tangents=1 if self.started else 2)
        self.sketches = _SKETCHES * can_sketch(problem, self.fusion)
        self.arranged_for = None

    def advance(self, budget: int, tol: float, merging: bool) -> Advance:
        descent, count = self.descent, 0
        # A sketch fuses the nearest nodes first, which is how a concave hierarchy should grow.
        grows = not self.partition.splits and not descent.convex
        sketching = merging and self.sketches > 0 and (grows or (tol >= _ROUGH and self.smooth))
        descent.tangents *= not sketching
        if self.arranged_for is not self.partition.network and not merging:
            descent.take_care()
        if self.arranged_for is not self.partition.network or tol != self.tol:
            self.tol = tol
            self._arrange()
        while True:
            force, residual = self._measure()
            if residual <= tol and self._has_more_to_do():
                continue
            if residual > tol and sketching and budget and self.partition.n_edges < _MOST_EDGES:
                return Advance(1, residual, self._sketch())
            stalled = descent.has_stalled(residual)
            labels = self._fused(settled=residual <= tol, merging=merging and count > 0)
            if labels is not None or count == budget or stalled or not math.isfinite(residual):
                break
            descent.step(force, residual, tol, self.unit)
            count += 1
        self._export()
        return Advance(count, residual, labels, stalled)

    def forces(self) -> Forces:
        data, problem, by_atom = self.data, self.problem, self.partition.by_atom
        of_rows = torch.from_numpy(data.z[:, :, None] * self.model.on_eta[:, None, :])
        of_loss = by_atom(problem._unit_sums(of_rows).numpy())
        masses = data.masses.repeat(problem.q).reshape(self.partition.parts, -1).max(1)
        allowance = self.tol * self.unit * masses.repeat(problem.n_units)
        slopes, hold = self.model.fusion.slopes, self.fusion.slope
        return Forces(of_loss, slopes, hold, allowance, 1 / self._stiffness)

    def objective(self) -> float:
        partition, profile = self.partition, self.fusion
        model = self._lay_out()
        total = model.evaluate(model.unknowns.packed(self.beta, self.shift), exactly=True)
        self.arranged_for = None
        if unlisted := partition.unlisted_weight():
            total += unlisted * profile.cost(2 * profile.reach)
        # A user's profile may start above zero.
        if at_zero := profile.cost(0.0):
            every = partition.parts * self.problem.graph.degree().sum().item() / 2
            total += at_zero * (every - unlisted - partition.network.weights.sum())
        if self.sparsity is not None:
            left_out = np.delete(self.sparsity.weights, self.active, axis=0)
            total += self.sparsity.profile.cost(0.0) * left_out.sum()
        return float(total)

    @property
    def _stiffness(self) -> float:
        """The loss's typical curvature in an atom."""
        return self.scale.force / self.scale.theta * float(self.data.masses.max())

    def _take_rows(self, problem: Problem) -> None:
        y, weight = (to_array(v.double()) for v in (problem.y, problem.sample_weight))
        self.base = self.data.z @ self.data.centre
        if problem.offset is not None:
            self.base += to_array(problem.offset.double())
        if (clip := problem.loss._clip()) is None:
            self.loss = SmoothLoss(problem.loss, y, weight, self.scale.eta)
        else:
            self.loss = ClippedLoss(clip, weight, problem.q)
            self.base = np.where(weight[:, None] > 0, self.base - y, 0.0)
        self.smooth = problem.loss._is_smooth(problem.y)
        self.degree = problem.graph.degree().max().item()

    def _lay_out(self) -> Objective:
        """The objective for the present nodes, edges, columns and penalties."""
        partition, q = self.partition, self.problem.q
        self.flows_are_stale |= partition.list_pairs(self.fusion.reach)
        radius = min(max(_RADIUS_SHARE * self.tol, _RADII[0]), _RADII[1])
        resolvable = self.fusion.slope * self.degree / (_STIFFEST * self._stiffness)
        fusion = Springs(partition.network, self.fusion, max(radius * self.scale.theta, resolvable))
        shift, sparsity, zero = None, None, _ZERO_SHARE * radius * self.scale.eta
        if self.shifts is not None:
            shift = self.shifts.springs(slice(None), q, zero)
        if self.sparsity is not None:
            sparsity = self.sparsity.springs(self.active, q, zero / self.data.sizes[self.active])
        if isinstance(self.loss, ClippedLoss):
            self.loss.radius = radius * self.scale.eta
        unknowns = Unknowns(self.data, partition, self.active)
        return Objective(unknowns, self.loss, self.base, fusion, shift, sparsity)

    def _arrange(self) -> None:
        """Go on in a new layout."""
        self.model = model = self._lay_out()
        model.evaluate(model.unknowns.packed(self.beta, self.shift))
        # With no flows at all, the first step is a safe one, on parabolas that bound the norms.
        stale = model.fusion if self.flows_are_stale and self.started else None
        for term in (model.shift, model.sparsity, stale):
            if term is not None:
                term.align()
        self.descent.turn_to(model)
        self.arranged_for, self.started, self.flows_are_stale = self.partition.network, True, False

    def _export(self) -> None:
        vector = self.model.with_exact_zeros()
        self.partition.theta, self.beta, self.shift = self.model.unknowns.unpacked(vector)

    def _measure(self) -> tuple[np.ndarray, float]:
        """The net force, and the residual: the largest, for each row that has a share in it."""
        model, masses, typical = self.model, self.model.unknowns.masses, self.scale.force
        force = model.force(self.descent.damping)
        # At a small λ the objective is small, and the forces must be truer to match.
        floor = min(max(1e-3, self.tol / _ROUGH), 1.0) * typical
        self.unit = min(max(abs(model.value) / (len(self.base) * self.scale.eta), floor), typical)
        largest = float(np.abs(force / masses).max())
        if len(touching := np.flatnonzero(self._touching())):
            # So short an edge has fused, and may pull with any flow that it can carry.
            relieved = force.copy()
            model.fusion.relieve(relieved[model.unknowns.theta], touching)
            largest = min(largest, float(np.abs(relieved / masses).max()))
        return force, largest / self.unit + 0 * model.value

    def _has_more_to_do(self) -> bool:
        """Whether a point that has settled did so on less than the whole contracted problem."""
        if self.descent.drop_tangents():
            return True
        self._export()
        self.flows_are_stale = self.partition.list_pairs(self.fusion.reach)
        if self._admit_columns() or self.flows_are_stale:
            self._arrange()
            return True
        return self.tol < _ROUGH and self.descent.leave_saddle(self.tol, self.unit)

    def _admit_columns(self) -> bool:
        """Activate the rows of B that the loss pulls hardest, if their penalty cannot hold them."""
        if self.sparsity is None:
            return False
        weights, pulls = self.sparsity.weights, self.data.columns @ self.model.on_eta
        pulls = pulls.reshape(*weights.shape, self.problem.q // weights.shape[1])
        excess = np.linalg.norm(pulls, axis=2) - weights * self.sparsity.profile.slope
        excess = excess.max(1) / (self.problem.n * self.data.sizes)
        excess[self.active] = 0.0
        best = excess.argsort()[::-1][: max(_FIRST_COLUMNS, len(self.active))]
        entering = best[excess[best] > self.tol * self.unit]
        self.active = np.union1d(self.active, entering)
        return len(entering) > 0

    def _sketch(self) -> np.ndarray:
        """Take cheaper steps towards a loose tolerance. Returns which nodes they have fused."""
        model = self.model
        if self.tol > _COARSE and not self.spacing and len(model.fusion.lengths):
            self.spacing = float(np.median(model.fusion.lengths))
        limits = 0.8 * max(self.tol, _RADII[1]) * self.unit * model.unknowns.masses
        # In many columns, many nodes close in on one point together, and take long to arrive.
        labels, vector = sketch(model, self.scale, limits, (self.tol - _COARSE) / 2 * self.spacing)
        self.partition.theta, self.beta, _ = model.unknowns.unpacked(vector)
        self.sketches, self.arranged_for, self.flows_are_stale = self.sketches - 1, None, True
        return labels

    def _touching(self) -> np.ndarray:
        """Which edges count as fused. At the very λ of a fusion, the gap is about the tolerance."""
        fusion = self.model.fusion
        # Moving a row off a kink of the loss is dear, so there only a shorter gap is closed.
        resolution = min(4 * self.tol, 1e-3) * self.scale.theta if self.smooth else 0.0
        return fusion.lengths < max(10 * fusion.radius, resolution)

    def _fused(self, settled: bool, merging: bool) -> np.ndarray | None:
        """The nodes' labels, if they have `settled` or it is worth `merging` them now."""
        network, count = self.partition.network, len(self.partition.theta)
        if settled:
            return network.components(count, self._touching())
        if not merging:
            return None
        part = network.only(np.flatnonzero(self.model.fusion.closed))
        roomy = np.einsum("ec,ec->e", part.flow, part.flow) < _ROOMY * part.weights**2
        enough = _MERGE_SHARE * count if self.descent.factor.whole else 0
        return part.components(count, roomy) if np.count_nonzero(roomy) > enough else None
