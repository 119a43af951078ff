"""Newton's method on the contracted problem, for any loss and penalties."""

import math
import os

import numpy as np

from fusiontorch._kernels.dispatch import to_array
from fusiontorch._operator import shares
from fusiontorch._problem import Problem
from fusiontorch.splitting._base import State
from fusiontorch.splitting._working_set.inner import Advance, Forces, InnerSolver
from fusiontorch.splitting._working_set.objective import Objective, RowPenalty
from fusiontorch.splitting._working_set.partition import Partition
from fusiontorch.splitting._working_set.preconditioner import Preconditioner
from fusiontorch.splitting._working_set.terms import ClippedLoss, Profile, SmoothLoss, Springs
from fusiontorch.splitting._working_set.unknowns import Covariates, Unknowns

E = lambda k, v: float(os.environ.get(k, v))
DEBUG = E("DEBUG", 0)
_FIRST_DAMPING, _LEAST_DAMPING = E("D0", 0.03), 1e-9
_FIRST_TRUST, _MOST_TRUST = E("T0", 2.0), 1e4
_STIFFEST = 1e11  # a closed edge beside the loss; beyond that the factor would lose all its digits
_MERGE_SHARE = E("MS", 0.1)  # of the nodes, before which a new factor would cost more than it saves
_MAX_GRADIENTS, _MAX_HALVINGS = 100, 40
_PATIENCE = 50  # steps in which the objective must fall or the residual halve
_FIRST_COLUMNS = 10
_RIDGE = 1e-12
_ROUGH = 1e-4
_ZERO_SHARE = 0.01  # of the radius, for what is set to exactly zero without another step
DDOWN, DUP, ETA = E("DDOWN", 0.1), E("DUP", 3), E("ETA", 0.1)


class Newton(InnerSolver):
    """Every kink, in the loss or in a penalty, is rounded off well within the tolerance. Each step
    solves for the point and the flows together, and is shortened until the objective falls.

    Rows of B that are zero stay out of the problem until the others have settled.
    """

    def __init__(self, partition: Partition) -> None:
        super().__init__(partition)
        self.problem: Problem | None = None
        self.arranged_for: object = None
        self.radius, self.kept = 1e-7, 2

    def start(self, problem: Problem, state: State) -> None:
        old, self.problem, self.scale = self.problem, problem, state.scale
        self.beta = to_array(state.beta.double())
        self.shift = None if state.shift is None else to_array(state.shift.double())
        if old is None or not self.data.serves(problem):
            self.data = Covariates(problem, to_array(state.theta.double()), self.beta)
            old = None
        if old is None or not shares(problem, old, "y", "sample_weight", "offset", "loss"):
            self._take_rows(problem)
        self.fusion = Profile.of(problem.fusion)
        self.sparsity = self.shifts = None
        self.active = np.arange(problem.p)
        if problem.sparsity is not None:
            self.sparsity = RowPenalty.of(problem.sparsity, problem.p, problem.q)
            self.active = np.flatnonzero(self.beta.any(1))
        if problem.shift is not None:
            self.shifts = RowPenalty.of(problem.shift, problem.n, problem.q)
        profiles = [self.fusion, *(t.profile for t in (self.sparsity, self.shifts) if t)]
        self.convex = problem.loss.convex and all(profile.convex for profile in profiles)
        self.cold = old is None
        self.damping, self.trust = _FIRST_DAMPING, _FIRST_TRUST
        self.milestone, self.fruitless, self.arranged_for = math.inf, 0, None

    def advance(self, budget: int, tol: float, merging: bool) -> Advance:
        radius = min(max(E("RAD", 0.02) * tol, 1e-10), 1e-4)
        if radius != self.radius or self.arranged_for is not self.partition.network:
            self.radius = radius
            if not merging:
                self.damping, self.trust = E("DS", 0.03), _FIRST_TRUST
            self._arrange()
        self.tol, count = tol, 0
        while True:
            force, residual = self._measure()
            if residual <= tol:
                self._export()
                if self._admit_columns() | self.partition.list_pairs(self.fusion.reach):
                    self._arrange(align=True)
                    continue
                if self._leave_saddle():
                    continue
            stalled = self._has_stalled(residual)
            labels = self._fused(settled=residual <= tol, merging=merging and count > 0)
            if labels is not None or count == budget or stalled or not math.isfinite(residual):
                break
            self._step(force, residual)
            count += 1
        self._export()
        return Advance(count, residual, labels, stalled)

    def forces(self) -> Forces:
        assert self.problem is not None
        data, on_eta, problem = self.data, self.model.on_eta, self.problem
        of_rows = (data.z[:, :, None] * on_eta[:, None, :]).reshape(problem.n, -1)
        masses = np.broadcast_to(data.masses.repeat(problem.q), (problem.n_units, of_rows.shape[1]))
        if data.units is not None:
            of_rows = to_array(problem._unit_sums(problem.y.double().new_tensor(of_rows)))
        allowance = self.tol * self.unit * self.partition.by_atom(masses).max(1)
        slopes, hold = self.model.fusion.slopes, self.fusion.slope
        return Forces(self.partition.by_atom(of_rows), slopes, hold, allowance, 1 / self._stiffness)

    def objective(self) -> float:
        assert self.problem is not None
        if self.arranged_for is not self.partition.network:
            self._arrange()
        model, partition, profile = self.model, self.partition, self.fusion
        vector, total = model.vector, model.evaluate(model.with_exact_zeros(), exactly=True)
        model.evaluate(vector)
        if unlisted := partition.unlisted_weight():
            total += unlisted * profile.cost(2 * profile.reach)
        if at_zero := profile.cost(0.0):  # a user's profile may start above zero
            every = partition.parts * self.problem.graph.degree().sum().item() / 2
            total += at_zero * (every - unlisted - partition.network.weights.sum())
        if self.sparsity is not None:
            total += self.sparsity.profile.cost(0.0) * np.delete(self.sparsity.weights, self.active, 0).sum()
        return total

    @property
    def _stiffness(self) -> float:
        """The loss's typical curvature in an atom."""
        return self.scale.force / self.scale.theta * float(self.data.masses.max())

    def _take_rows(self, problem: Problem) -> None:
        y, weight = (to_array(v.double()) for v in (problem.y, problem.sample_weight))
        self.base = self.data.z @ self.data.centre
        if problem.offset is not None:
            self.base += to_array(problem.offset.double())
        self.loss: ClippedLoss | SmoothLoss
        if (clip := problem.loss._clip()) is None:
            self.loss = SmoothLoss(problem.loss, y, weight, self.scale.eta)
        else:
            self.loss = ClippedLoss(clip, weight, problem.q)
            self.base = np.where(weight[:, None] > 0, self.base - y, 0.0)
        self.degree = problem.graph.degree().max().item()

    def _arrange(self, align: bool = False) -> None:
        """Lay the problem out anew, for other nodes, edges, columns or penalties."""
        partition, scale, q = self.partition, self.scale, self.beta.shape[1]
        align = (partition.list_pairs(self.fusion.reach) or align) and not self.cold
        if self.arranged_for is not None:
            self.kept = self.factor.kept
        unknowns, near_zero = Unknowns(self.data, partition, self.active), self.radius * scale.eta
        resolvable = self.fusion.slope * self.degree / (_STIFFEST * self._stiffness)
        fusion = Springs(partition.network, self.fusion, max(self.radius * scale.theta, resolvable))
        shift = sparsity = None
        if self.shifts is not None:
            shift = self.shifts.springs(slice(None), q, near_zero * _ZERO_SHARE)
        if self.sparsity is not None:
            sparsity = self.sparsity.springs(self.active, q, near_zero * _ZERO_SHARE / self.data.sizes[self.active])
        if isinstance(self.loss, ClippedLoss):
            self.loss.radius = near_zero
        self.model = Objective(unknowns, self.loss, self.base, fusion, shift, sparsity)
        self.model.evaluate(unknowns.packed(self.beta, self.shift))
        for term, _ in self.model.penalties[not align :]:
            term.align()
        self.factor = Preconditioner(unknowns, fusion, self.kept)
        self.arranged_for, self.cold = partition.network, False

    def _export(self) -> None:
        vector = self.model.with_exact_zeros()
        self.partition.theta, self.beta, self.shift = self.model.unknowns.unpacked(vector)

    def _measure(self) -> tuple[np.ndarray, float]:
        """The net force, and the residual: the largest for each row that shares in it."""
        model, typical = self.model, self.scale.force
        force = model.force(self.damping)
        # At a small λ all forces are small, and so is the objective.
        floor = min(max(1e-3, 100 * self.tol), 1.0) * typical
        self.unit = min(max(abs(model.value) / (len(self.base) * self.scale.eta), floor), typical)
        largest = float(np.abs(force / model.unknowns.masses).max())
        return force, largest / self.unit + 0 * model.value

    def _admit_columns(self) -> bool:
        """Activate the rows of B that the loss pulls hardest, if their penalty cannot hold them."""
        if self.sparsity is None:
            return False
        weights, sizes = self.sparsity.weights, self.data.sizes[:, None]
        pulls = (self.data.columns @ self.model.on_eta).reshape(*weights.shape, -1)
        excess = np.linalg.norm(pulls, axis=2) - weights * self.sparsity.profile.slope
        excess = (excess / (len(self.base) * sizes)).max(1)
        excess[self.active] = 0.0
        best = excess.argsort()[::-1][: max(_FIRST_COLUMNS, len(self.active))]
        entering = best[excess[best] > self.tol * self.unit]
        self.active = np.union1d(self.active, entering)
        return len(entering) > 0

    def _fused(self, settled: bool, merging: bool) -> np.ndarray | None:
        """The nodes' labels, if they have `settled` or it is worth `merging` them now."""
        if not settled and not merging:
            return None
        closed, count = self.model.fusion.closed, len(self.partition.theta)
        if not settled:
            closed &= np.square(self.partition.network.flow).sum(1) < E("INS", 0.98) * self.partition.network.weights**2
        enough = _MERGE_SHARE * count if self.factor.whole else 0
        if settled or np.count_nonzero(closed) > enough:
            return self.partition.network.components(count, closed)
        return None

    def _has_stalled(self, residual: float) -> bool:
        self.fruitless += 1
        if residual < self.milestone:
            self.milestone, self.fruitless = residual / 2, 0
        return self.fruitless > _PATIENCE

    def _step(self, force: np.ndarray, residual: float) -> None:
        model, scale = self.model, self.scale
        origin, before = model.vector, model.value
        move, _ = self._direction(force, max(0.3 * self.tol, min(ETA, math.sqrt(residual)) * residual))
        model.follow(move)
        gain, share = float(force @ move), 1.0
        rounding = 1e-14 * abs(before) + len(self.base) * scale.force * model.noise
        for _ in range(_MAX_HALVINGS):
            if model.evaluate(origin + share * move) <= before - 1e-4 * share * gain + rounding:
                break
            share /= 2
        else:
            model.evaluate(origin)
        if DEBUG:
            print(f"   K {len(self.partition.theta)} m {len(model.fusion.slopes)} closed {model.fusion.closed.sum()} res {residual:.1e} gain {gain:.1e} got {before-model.value:.1e} share {share:.2g} damp {self.damping:.0e} trust {self.trust:.0f} cg {self.cg} whole {self.factor.whole} kept {self.factor.kept}")
        if model.value < before - 100 * rounding:
            self.fruitless = 0
        if share == 1:
            self.damping = max(DDOWN * self.damping, _LEAST_DAMPING)
            self.trust = min(3 * self.trust, _MOST_TRUST)
        else:
            self.damping, self.trust = min(DUP * self.damping / share**E("DP", 0.5), 1.0), _FIRST_TRUST

    def _leave_saddle(self) -> bool:
        """Newton's method is drawn to saddles too. Look for a way down, and take it."""
        model = self.model
        if self.convex or self.tol > _ROUGH:
            return False
        masses, origin, before, trust = model.unknowns.masses, model.vector, model.value, self.trust
        model.force(_LEAST_DAMPING)
        push = self.unit * masses * np.random.default_rng(0).standard_normal(len(masses))
        self.trust = math.inf
        _, downhill = self._direction(push, E("PRO", 0.03))
        self.trust = trust
        if downhill is None:
            return False
        downhill /= np.abs(downhill * self._entry_sizes()).max() / self.scale.eta
        worthwhile = 0.01 * self.tol * len(self.base) * self.unit * self.scale.eta
        for size in np.outer(4.0 ** np.arange(-6, 1), [1, -1]).ravel():
            if model.evaluate(origin + size * downhill) < before - worthwhile:
                self.damping, self.trust = _FIRST_DAMPING, _FIRST_TRUST
                return True
        model.evaluate(origin)
        model.force(self.damping)
        return False

    def _direction(self, force: np.ndarray, wanted: float) -> np.ndarray:
        """Conjugate gradients, until the model's residual is `wanted`.

        The factor leaves out negative curvature, so their first step is that of `LLA`. Going more
        than `trust` times as far could skip to another local minimum (Steihaug, 1983).
        """
        model, masses = self.model, self.model.unknowns.masses
        ridge = _RIDGE * self.scale.force / self.scale.eta * masses * self._entry_sizes()
        self.factor.update(*model.blocks(), ridge)
        move, left, direction = np.zeros(len(force)), force.copy(), self.factor(force)
        energy = squared = float(force @ direction)
        limit, length, along = math.inf if self.convex else self.trust**2 * energy, 0.0, 0.0
        downhill = None
        for count in range(1, _MAX_GRADIENTS + 1):
            if not energy > 0:
                break
            pushed = model.resistance(direction) + ridge * direction
            curvature = float(direction @ pushed)
            step = energy / curvature if curvature > 0 else math.inf
            if not length + step * (2 * along + step * squared) < limit:
                downhill = None if curvature > 0 else direction
                room = limit - length if limit < math.inf else energy
                move += direction * (math.sqrt(along**2 + squared * room) - along) / squared
                break
            move += step * direction
            left -= step * pushed
            if np.abs(left / masses).max() <= wanted * self.unit:
                break
            length += step * (2 * along + step * squared)
            answer, old = self.factor(left), energy
            energy = float(left @ answer)
            ratio = energy / old
            along, squared = ratio * (along + step * squared), energy + ratio**2 * squared
            direction = answer + ratio * direction
        self.factor.judge(count)
        self.cg = count
        STATS[0] += count
        return move, downhill

    def _entry_sizes(self) -> np.ndarray:
        unknowns = self.model.unknowns
        sizes = np.ones(unknowns.size)
        sizes[unknowns.theta] = self.scale.eta / self.scale.theta
        sizes[unknowns.beta] = self.data.sizes[unknowns.active].repeat(unknowns.q)
        return sizes
STATS = [0]
