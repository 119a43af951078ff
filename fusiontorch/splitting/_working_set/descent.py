"""Damped Newton steps on an `Objective`."""

import math

import numpy as np

from fusiontorch.splitting._base import Scale
from fusiontorch.splitting._working_set.losses import SmoothLoss
from fusiontorch.splitting._working_set.objective import Objective
from fusiontorch.splitting._working_set.preconditioner import Preconditioner

_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-9
_FIRST_TRUST, _MOST_TRUST = 2.0, 1e4
_MAX_GRADIENTS, _MAX_HALVINGS = 100, 40
# A flow is the sum of the forces behind it, so a sloppy solve would give useless flows.
_SOLVE_SHARE, _FINEST_SHARE = 0.03, 0.01  # of the residual, and of the tolerance
_ENOUGH = 0.2  # of the fall that the slope promises; a wilder step could scramble the groups
_TANGENT_SHARE = 0.05  # a step that adds less to the fall under a tangent is the last under it
_PATIENCE = 50  # steps in which the objective must fall or the residual halve


class Descent:
    """The state of the steps on one problem, which outlasts changes to its nodes.

    Attributes:
        tangents: how many more times the concave penalties are replaced by their tangents. So the
            first steps are those of `LLA`, and lead to the local minimum that it would find.
    """

    model: Objective
    factor: Preconditioner

    def __init__(self, scale: Scale, convex: bool, tangents: int) -> None:
        self.scale, self.convex, self.tangents = scale, convex, 0 if convex else tangents
        self.fallen, self.milestone, self.fruitless = 0.0, math.inf, 0
        self.take_care()

    def take_care(self) -> None:
        """Go back to short, well-damped steps."""
        self.damping, self.trust = _FIRST_DAMPING, _FIRST_TRUST

    def turn_to(self, model: Objective) -> None:
        """Go on with the problem in another layout."""
        self.factor = Preconditioner(model.unknowns, model.fusion, getattr(self, "factor", None))
        self.model = model
        if self.tangents:
            model.linearise(True)

    def drop_tangents(self) -> bool:
        """Restore the true penalties. Returns whether they had been replaced."""
        had, self.tangents = self.tangents > 0, 0
        if had:
            self.model.linearise(False)
        return had

    def has_stalled(self, residual: float) -> bool:
        """Call it once for each step."""
        self.fruitless += 1
        if residual < self.milestone:
            self.milestone, self.fruitless = residual / 2, 0
        return self.fruitless > _PATIENCE

    def step(self, force: np.ndarray, residual: float, tol: float, unit: float) -> None:
        """One step against `force`, whose size is `residual` times `unit`."""
        model, origin, before = self.model, self.model.vector, self.model.value
        wanted = max(_FINEST_SHARE * tol, min(_SOLVE_SHARE, math.sqrt(residual)) * residual)
        trust = math.inf if self.convex else self.trust
        move, _ = self._solve(force, wanted * unit, trust, min(tol, 1e-6) * unit)
        model.follow(move)  # the flows learn from the whole step, even if the point takes less
        promise, share = float(force @ move), 1.0
        rounding = 1e-14 * abs(before) + model.noise * float(np.abs(model.on_eta).sum())
        if isinstance(model.loss, SmoothLoss):  # whose terms may cancel
            rounding += 1e-15 * len(model.base) * self.scale.force * self.scale.eta
        for _ in range(_MAX_HALVINGS):
            if (
                model.evaluate(origin + share * move)
                <= before - _ENOUGH * share * promise + rounding
            ):
                break
            share /= 2
        else:
            model.evaluate(origin)
        if model.value < before - 10 * rounding:
            self.fruitless = 0
        if share == 1:
            self.damping = max(self.damping / 10, _LEAST_DAMPING)
            self.trust = min(3 * self.trust, _MOST_TRUST)
        else:
            self.damping, self.trust = min(3 * self.damping / math.sqrt(share), 1.0), _FIRST_TRUST
        self.fallen += before - model.value
        if self.tangents and promise < _TANGENT_SHARE * self.fallen:
            self.tangents, self.fallen = self.tangents - 1, 0.0
            model.linearise(self.tangents > 0)

    def leave_saddle(self, tol: float, unit: float) -> bool:
        """Newton's method is drawn to saddles too. Look for a way down, and take it."""
        model, origin, before = self.model, self.model.vector, self.model.value
        if self.convex:
            return False
        model.force(_LEAST_DAMPING)
        push = model.unknowns.masses * np.random.default_rng(0).standard_normal(len(origin))
        _, downhill = self._solve(unit * push, _SOLVE_SHARE * unit, math.inf, min(tol, 1e-6) * unit)
        if downhill is None:
            return False
        downhill *= self.scale.eta / np.abs(downhill * self._entry_sizes()).max()
        worthwhile = 0.01 * tol * len(model.base) * unit * self.scale.eta
        for size in np.outer(4.0 ** np.arange(-6, 1), [1, -1]).ravel():
            if model.evaluate(origin + size * downhill) < before - worthwhile:
                self.take_care()
                return True
        model.evaluate(origin)
        model.force(self.damping)
        return False

    def _solve(
        self, force: np.ndarray, wanted: float, trust: float, negligible: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The move that balances `force` but for `wanted`, by conjugate gradients; and a direction
        of negative curvature, if they met one.

        The factor leaves out such curvature, and the move is at most `trust` times as long as the
        factor's own (Steihaug, 1983). Where the objective is flat, a ridge keeps a `negligible`
        force from moving the point far.
        """
        model, masses = self.model, self.model.unknowns.masses
        ridge = 0.1 * negligible / self.scale.eta * masses * self._entry_sizes()
        self.factor.update(*model.blocks(), ridge)
        move, left, direction = np.zeros(len(force)), force.copy(), self.factor(force)
        energy = float(force @ direction)
        # In the factor's norm: move², move·direction and direction².
        length, along, squared, limit = 0.0, 0.0, energy, trust**2 * energy
        count, downhill = 0, None
        while count < _MAX_GRADIENTS and energy > 0:
            count += 1
            pushed = model.resistance(direction) + ridge * direction
            curvature = float(direction @ pushed)
            step = energy / curvature if curvature > 0 else math.inf
            if not (longer := length + step * (2 * along + step * squared)) < limit:
                room = limit - length if limit < math.inf else energy
                move += direction * (math.sqrt(along * along + squared * room) - along) / squared
                downhill = None if curvature > 0 else direction
                break
            move += step * direction
            left -= step * pushed
            if np.abs(left / masses).max() <= wanted:
                break
            answer, old = self.factor(left), energy
            energy = float(left @ answer)
            ratio = energy / old
            length, along = longer, ratio * (along + step * squared)
            squared, direction = energy + ratio * ratio * squared, answer + ratio * direction
        self.factor.judge(count)
        return move, downhill

    def _entry_sizes(self) -> np.ndarray:
        """About how much a row's η changes with each unknown."""
        unknowns = self.model.unknowns
        sizes = np.ones(unknowns.size)
        sizes[unknowns.theta] = self.scale.eta / self.scale.theta
        sizes[unknowns.beta] = unknowns.data.sizes[unknowns.active].repeat(unknowns.q)
        return sizes
