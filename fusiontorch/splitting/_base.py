"""The contract between a scheme and the solver."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from fusiontorch._solve.problem import Problem

_NANOSECONDS_PER_CALL = 500_000_000


class Scale(NamedTuple):
    """Typical magnitudes in a problem. Residuals are divided by them, and so have no units."""

    theta: float  # a difference between rows of Θ
    eta: float  # a residual of the pooled fit
    force: float  # a row's weighted loss gradient in η, at the pooled fit


@dataclass(frozen=True)
class State:
    """A point, with whatever the scheme remembers between iterations.

    Attributes:
        theta: (n_units, d, q).
        beta: (p, q).
        shift: (n, q), or None if the problem has no shift.
        scale: the problem's typical magnitudes.
        memory: the scheme's own, such as dual variables and factorisations. A scheme may update
            it in place, so a state is spent once it has been passed to a scheme.
        exact: whether fused rows of `theta` are exactly equal, not just within the tolerance.
    """

    theta: Tensor
    beta: Tensor
    shift: Tensor | None
    scale: Scale
    memory: Any = None
    exact: bool = False

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return replace(self, **changes)


class Progress(NamedTuple):
    """Where a run of iterations ended, how many it took, and the residual there.

    `stalled` tells the solver that more iterations would not help.
    """

    state: State
    n_iter: int
    residual: float
    stalled: bool = False


class Scheme(nn.Module):
    """An algorithm for a `Problem`. A subclass defines `forward`; the rest is optional.

    Attributes:
        check_every: the iterations between two checks of convergence.
        takes_units: True promises that the scheme allows for `Problem.units`, or objects to them.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([0.0, 1.0, 5.0], fusion=ft.penalties.L1(lam=0.5))
        >>> scheme = ft.splitting.ADMM()
        >>> state = scheme.start(problem, ft.splitting.unfused(problem))
        >>> for _ in range(100):
        ...     state = scheme(problem, state)
        >>> state.theta.ravel().round(decimals=3).tolist()
        [1.0, 1.0, 4.0]
    """

    check_every: ClassVar[int] = 10
    takes_units: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.partition(".")[0] == "fusiontorch":
            cls.takes_units = True

    def objection(self, problem: Problem) -> str | None:
        """Why this scheme cannot solve the problem, or None if it can."""
        return None

    def start(self, problem: Problem, state: State) -> State:
        """Prepare to iterate from `state`.

        Its memory is None, or what this scheme left on a problem of the same shape.
        """
        return state

    def forward(self, problem: Problem, state: State) -> State:
        """One iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(problem, state).")

    def residual(self, problem: Problem, before: State, after: State) -> float:
        """How far from converged one iteration shows the scheme to be, without units."""
        return movement(problem, before, after)

    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        """Iterate up to the next convergence check: at least once, at most `max_iter` times."""
        count = min(max_iter, self.check_every)
        for _ in range(count - 1):
            state = self(problem, state)
        before, state = snapshot(state), self(problem, state)
        return Progress(state, count, self.residual(problem, before, state))

    def _conclude(self, problem: Problem, state: State) -> tuple[Tensor, float] | None:
        """The labels and objective of an exact state, if the scheme has a shortcut to them."""
        return None

    def _is_approximate(self) -> bool:
        """Whether it can converge to a point that is not stationary for the whole problem."""
        return any(part._is_approximate() for part in self.children() if isinstance(part, Scheme))

    def __str__(self) -> str:
        arguments = filter(None, [*map(str, self.children()), self.extra_repr()])
        return f"{type(self).__name__}({', '.join(arguments)})"


def affordable(count: int, cost: int) -> int:
    """How many of `count` iterations, of about `cost` nanoseconds each, one compiled call may run.

    Python cannot see Ctrl-C until the call returns. A clock would make results irreproducible.
    """
    return max(1, min(count, _NANOSECONDS_PER_CALL // max(cost, 1)))


def snapshot(state: State) -> State:
    """A copy of the point, safe from a scheme that works in place."""
    shift = None if state.shift is None else state.shift.clone()
    return state.replace(theta=state.theta.clone(), beta=state.beta.clone(), shift=shift)


def movement(problem: Problem, before: State, after: State) -> float:
    """The largest change between two points, relative to the problem's scale."""
    changes = [largest(after.theta - before.theta) / after.scale.theta]
    if problem.p:
        changes.append(largest(problem.common @ (after.beta - before.beta)) / after.scale.eta)
    if before.shift is not None and after.shift is not None:
        changes.append(largest(after.shift - before.shift) / after.scale.eta)
    return torch.stack(changes).max().item()


def largest(tensor: Tensor) -> Tensor:
    """The largest absolute entry; 0 if there is none."""
    return torch.linalg.vector_norm(tensor, torch.inf) if tensor.numel() else tensor.new_zeros(())


def worst(*residuals: float) -> float:
    """The largest residual. Unlike `max`, it never drops a NaN."""
    return next((value for value in residuals if value != value), max(residuals))
