"""The base of schemes that hand a simpler problem to an inner scheme."""

import math
from dataclasses import dataclass
from typing import Any

from fusiontorch._solve.problem import Problem
from fusiontorch.splitting._admm import ADMM
from fusiontorch.splitting._base import Progress, Scheme, State

_MAX_INNER = 500
_PATIENCE = 50_000  # inner iterations in which the residual must halve
_FIRST_INNER_TOL = 1e-2
_LOOSE = 1e-3  # such a tolerance is reached in a few rounds, whose errors cannot pile up
_TIGHTENING = 0.2  # of the last outer residual; solving a stand-in any better is wasted


@dataclass
class NestedMemory:
    """The inner scheme's memory, the last outer residual, and the outer scheme's own notes."""

    inner: Any = None
    residual: float = 1.0
    notes: Any = None
    rounds: int = 0
    milestone: float = math.inf  # the residual to beat
    fruitless: int = 0  # inner iterations since it was last beaten
    enough: float = 0.0  # no inner solve need be better


class Nested(Scheme):
    """One iteration builds a stand-in for the problem and solves it, warm, just well enough."""

    def __init__(self, inner: Scheme | None = None) -> None:
        super().__init__()
        self.inner = require_scheme(inner) or ADMM()

    def start(self, problem: Problem, state: State) -> State:
        warm = state.memory.inner if isinstance(state.memory, NestedMemory) else None
        return state.replace(memory=NestedMemory(warm, notes=self._notes(problem, state)))

    def residual(self, problem: Problem, before: State, after: State) -> float:
        return after.memory.residual

    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        state.memory.enough = tol / 2 if tol >= _LOOSE else 0.0
        state = self(problem, state)
        memory: NestedMemory = state.memory
        if memory.residual < memory.milestone:
            memory.milestone, memory.fruitless = memory.residual / 2, 0
        return Progress(state, 1, memory.residual, stalled=memory.fruitless > _PATIENCE)

    def _notes(self, problem: Problem, state: State) -> Any:
        """What the outer scheme wants to remember at the start."""
        return None

    def _solve(self, stand_in: Problem, state: State, memory: NestedMemory) -> tuple[State, float]:
        """Run the inner scheme from `state`. Returns its state, under `memory`, and residual."""
        memory.rounds += 1
        # Errors that add up to a finite total let the outer iteration converge.
        schedule = max(_FIRST_INNER_TOL / memory.rounds**2, min(0.01 * memory.residual, 1e-4))
        tol = max(min(schedule, _TIGHTENING * memory.residual), memory.enough)
        state, done = self.inner.start(stand_in, state.replace(memory=memory.inner)), 0
        while True:
            state, count, residual, _ = self.inner.run(stand_in, state, _MAX_INNER - done, tol)
            done += _MAX_INNER // 20 if isinstance(self.inner, Nested) else count
            if done >= _MAX_INNER or not residual > tol:
                break
        memory.inner, memory.fruitless = state.memory, memory.fruitless + done
        return state.replace(memory=memory), residual


def require_scheme(inner: Scheme | None) -> Scheme | None:
    """The argument `inner`, if it is valid."""
    if inner is not None and not isinstance(inner, Scheme):
        raise TypeError(f"inner must be a Scheme, such as splitting.ADMM(); got {inner!r}.")
    return inner


def penalty_terms(problem: Problem) -> list[str]:
    """The names of the penalties that the problem has."""
    return [name for name in ("fusion", "sparsity", "shift") if getattr(problem, name) is not None]
