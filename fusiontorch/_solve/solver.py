"""The loop that runs a scheme: starting, stopping, callbacks and warm starts."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from tqdm import tqdm

from fusiontorch._solve.batch import batches, stacked, unstacked
from fusiontorch._solve.existence import NO_MINIMUM, note_on
from fusiontorch._solve.grid import Grid, as_lams
from fusiontorch._solve.packing import pack
from fusiontorch._solve.path import Path, path_of
from fusiontorch._solve.problem import Problem, shaped
from fusiontorch._solve.solution import Check, Solution
from fusiontorch._support.callers import warn
from fusiontorch._support.checks import as_count, as_tensor
from fusiontorch._support.interrupts import interruptible
from fusiontorch._support.operator import POSITIVE, replaced
from fusiontorch.penalties import L1, MCP, SCAD
from fusiontorch.splitting import Scheme, State, unfused
from fusiontorch.splitting._choice import fastest, require_valid
from fusiontorch.splitting._groups import conclude, count_components

Callback = Callable[[Check, State], bool | None]

_DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-4}


class Solver:
    """Runs a scheme on a `Problem`, at one λ or along a path.

    Args:
        scheme: a `splitting.Scheme`. None picks the fastest valid one for each problem.
        tol: the residual at which to stop. Residuals are relative to the scale of the data. The
            default is 1e-6 in float64 and 1e-4 in float32.
        max_iter: the most iterations for one λ. A run that stops short of `tol` warns with
            `ConvergenceWarning` and has ``converged=False``.
        callbacks: each is called as ``callback(check, state)`` at every convergence check, and
            ends the solve by returning True.
        progress: whether `path` shows a progress bar. None shows one on a terminal, once a path
            has taken a second.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([0.0, 0.1, 4.0, 4.1], fusion=ft.penalties.MCP(lam=0.5))
        >>> Solver().solve(problem).labels
        tensor([0, 0, 1, 1])
        >>> sorted({solution.n_groups for solution in Solver().path(problem)})
        [1, 2, 4]
    """

    def __init__(
        self,
        scheme: Scheme | None = None,
        tol: float | None = None,
        max_iter: int = 10_000,
        *,
        callbacks: Iterable[Callback] = (),
        progress: bool | None = None,
    ) -> None:
        if scheme is not None and not isinstance(scheme, Scheme):
            raise TypeError(f"scheme must be a Scheme, such as splitting.ADMM(); got {scheme!r}.")
        self.scheme = scheme
        self.tol = None if tol is None else POSITIVE.check("tol", tol)
        self.max_iter = as_count("max_iter", max_iter)
        self.callbacks = [callbacks] if callable(callbacks) else list(callbacks)
        self.progress = progress

    def __repr__(self) -> str:
        return f"Solver({self.scheme}, tol={self.tol}, max_iter={self.max_iter})"

    @torch.no_grad()
    def scheme_for(self, problem: Problem) -> Scheme:
        """The scheme that would run on this problem, or an error if the given one cannot."""
        require_problem(problem)
        return self._scheme(problem)

    @interruptible()
    @torch.no_grad()
    def solve(self, problem: Problem, *, start: Solution | State | None = None) -> Solution:
        """Solve at the problem's own λ.

        Args:
            problem: the problem.
            start: an earlier solution or a `splitting.State` to begin from. The default is
                `splitting.unfused`. With a concave penalty, the start decides the local minimum.
        """
        scheme = self.scheme_for(problem)
        solution, _ = self._run(scheme, problem, _first_state(problem, start))
        self._warn_unless_converged([solution])
        return solution

    @interruptible()
    @torch.no_grad()
    def path(
        self,
        problem: Problem,
        lams: Any = None,
        *,
        n_lams: int = 50,
        start: Solution | State | None = None,
        warm_start: bool = True,
    ) -> Path:
        """Solve at a series of values of the fusion penalty's λ.

        Args:
            problem: the problem. Its own λ is not used.
            lams: the values, which are solved from the smallest up and returned in the order
                given. None makes a geometric grid from almost no fusion to one group, or to one
                group for each component of a disconnected graph.
            n_lams: about how many values the automatic grid has.
            start: as in `solve`.
            warm_start: whether each λ begins from the solution before it, or from `start`.
        """
        require_problem(problem)
        # At λ = 0 every penalty is convex, which says nothing about the rest of the path.
        scheme, first = self._scheme(_at(problem, 1.0)), _first_state(problem, start)
        given = None if lams is None else as_lams(lams)
        if given is None:
            count, fewest = as_count("n_lams", n_lams, minimum=2), count_components(problem)
            values = Grid(problem, first, count).values()
        else:
            count, fewest, values = len(given), 0, iter(given.sort().values.tolist())

        def solutions(bar: tqdm) -> Iterator[Solution]:
            state, settled = first, None
            for done, lam in enumerate(values, start=1):
                if settled is None:
                    begin = state if warm_start else first
                    solution, state = self._run(scheme, _at(problem, lam), begin)
                    settled = solution if self._stays(problem, solution, warm_start) else None
                else:
                    check = Check(lam, 0, settled.history[-1].residual)
                    solution = replace(settled, lam=lam, n_iter=0, history=(check,))
                yield solution
                finished = solution.n_groups <= fewest
                bar.total = done if finished else max(count, done)
                bar.set_postfix_str(f"groups={solution.n_groups}", refresh=False)
                bar.update()
                if finished:
                    break

        with self._progress_bar(count) as bar:
            path = path_of(pack(solutions(bar), from_solver=True))
        self._warn_unless_converged([packed.groups for packed in path._packed])
        return path if given is None else path._picked(given.argsort().argsort().tolist())

    @interruptible()
    @torch.no_grad()
    def solve_many(
        self,
        problems: Iterable[Problem],
        *,
        batch_size: int | None = None,
        n_jobs: int | None = None,
    ) -> list[Solution]:
        """Solve independent problems, such as replicates or bootstrap samples, each at its own λ.

        Args:
            problems: those with the same loss, penalties and widths can share a batch, which runs
                as one problem. Their numbers of rows and their graphs may differ.
            batch_size: the most problems in a batch. None fills a GPU with about 4,000 rows, and
                takes one at a time on the CPU.
            n_jobs: how many batches run at once, as in joblib, whose backend may be Dask.
        """
        from joblib import Parallel, delayed

        given = [problems] if isinstance(problems, Problem) else list(problems)
        for problem in given:
            require_problem(problem)
        size = None if batch_size is None else as_count("batch_size", batch_size)
        starts = [unfused(problem) for problem in given]
        groups = list(batches(given, starts, size))
        found = Parallel(n_jobs)(
            delayed(self._run_batch)([given[k] for k in group], [starts[k] for k in group])
            for group in groups
        )
        placed = dict(zip(chain(*groups), chain(*found), strict=True))
        solutions = [placed[k] for k in range(len(given))]
        self._warn_unless_converged(solutions, "problems")
        return solutions

    def _scheme(self, problem: Problem) -> Scheme:
        if self.scheme is None:
            return fastest(problem)
        require_valid(self.scheme, problem)
        return self.scheme

    def _stays(self, problem: Problem, solution: Solution, warm: bool) -> bool:
        """One group stays a solution as λ grows, if the slope at zero is λ. A concave penalty may
        have others, which a cold start could find. Callbacks expect their calls.
        """
        whole = solution.n_groups == 1 and solution.converged
        return whole and type(problem.fusion) in (L1, *(MCP, SCAD) * warm) and not self.callbacks

    def _progress_bar(self, total: int) -> tqdm:
        return tqdm(
            desc="λ path",
            total=total,
            disable=None if self.progress is None else not self.progress,
            delay=0 if self.progress else 1,
            leave=bool(self.progress),
        )

    def _run(self, scheme: Scheme, problem: Problem, state: State) -> tuple[Solution, State]:
        tol, lam = self._tol(problem.y.dtype), problem.fusion.lam.item()
        state, n_iter, history = scheme.start(problem, state), 0, []
        while True:
            state, count, residual, stalled = scheme.run(
                problem, state, self.max_iter - n_iter, tol
            )
            n_iter += count
            history.append(Check(lam, n_iter, residual))
            if not math.isfinite(residual):
                break
            stops = [callback(history[-1], state) is True for callback in self.callbacks]
            if residual <= tol or n_iter >= self.max_iter or stalled or any(stops):
                break
        solution = solution_at(scheme, problem, state, tuple(history), tol)
        return self._with_note(problem, solution), state

    def _with_note(self, problem: Problem, solution: Solution) -> Solution:
        note = note_on(problem, solution, self._tol(problem.y.dtype))
        return replace(solution, note=note) if note else solution

    @torch.no_grad()
    def _run_batch(self, problems: list[Problem], starts: list[State]) -> list[Solution]:
        if len(problems) == 1:
            return [self._run(self._scheme(problems[0]), problems[0], starts[0])[0]]
        problem, start = stacked(problems, starts)
        whole = replace(self._run(self._scheme(problem), problem, start)[0], note="")
        return list(map(self._with_note, problems, unstacked(whole, problems)))

    def _tol(self, dtype: torch.dtype) -> float:
        return _DEFAULT_TOL[dtype] if self.tol is None else self.tol

    def _warn_of_no_minimum(self, unbounded: list[Solution], total: int, what: str) -> None:
        from fusiontorch._support.warnings import ConvergenceWarning

        last = unbounded[-1]
        share = f", and for {len(unbounded)} of {total} {what} in all" if total > 1 else ""
        warn(f"{last.note} This is at lam={last.lam:g}{share}.", ConvergenceWarning)

    def _warn_unless_converged(self, solutions: list[Solution], what: str = "values of λ") -> None:
        if unbounded := [s for s in solutions if s.note.startswith(NO_MINIMUM)]:
            self._warn_of_no_minimum(unbounded, len(solutions), what)
        failed = [solution for solution in solutions if not solution.converged]
        if not failed:
            return
        from fusiontorch._support.warnings import ConvergenceWarning

        worst = max(failed, key=lambda solution: solution.history[-1].residual)
        dtype = worst.theta.dtype
        share = f" for {len(failed)} of {len(solutions)} {what}" if len(solutions) > 1 else ""
        cure = "Raise max_iter or tol" if worst.n_iter >= self.max_iter else "Raise tol"
        warn(
            f"{worst.scheme} did not converge{share}: at lam={worst.lam:g} it stopped after "
            f"{worst.n_iter} iterations with residual {worst.history[-1].residual:.2g}, above "
            f"tol={self._tol(dtype):g}. {cure}"
            f"{', or use float64' if dtype == torch.float32 else ''}.",
            ConvergenceWarning,
        )


def solution_at(
    scheme: Scheme, problem: Problem, state: State, history: tuple[Check, ...], tol: float
) -> Solution:
    """Read the answer off the state at the last check."""
    lam, n_iter, residual = history[-1]
    if not math.isfinite(residual):
        raise FloatingPointError(
            f"{scheme} reached a value that is not finite by iteration {n_iter}, at lam={lam:g}. "
            "Rescale the data, use float64, and check that the loss and the penalties are finite."
        )
    theta, labels, objective = conclude(scheme, problem, state, max(tol, residual))
    return Solution(
        theta=theta,
        beta=state.beta.clone(),
        shift=None if state.shift is None else state.shift.clone(),
        labels=labels,
        n_groups=int(labels.max()) + 1,
        objective=objective,
        converged=residual <= tol,
        n_iter=n_iter,
        lam=lam,
        scheme=str(scheme),
        history=history,
        approximate=scheme._is_approximate(),
    )


def require_problem(problem: Problem) -> None:
    """Refuse what no scheme can run."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a fusiontorch.Problem, got {type(problem).__name__}.")
    if problem.y.dtype not in _DEFAULT_TOL:
        raise TypeError(f"problem has dtype {problem.y.dtype}; use float32 or float64.")
    problem._require_consistent()


def _at(problem: Problem, lam: float) -> Problem:
    return replaced(problem, fusion=problem.fusion._at(lam))


def _first_state(problem: Problem, start: Solution | State | None) -> State:
    if start is None:
        return unfused(problem)
    if not isinstance(start, Solution | State):
        raise TypeError(f"start must be a Solution or a State, got {type(start).__name__}.")

    def checked(name: str, *shape: int) -> torch.Tensor:
        value = as_tensor(f"start.{name}", getattr(start, name))
        return shaped(f"start.{name}", value, *shape).to(problem.y, copy=True)

    n, q = problem.n, problem.q
    theta, beta = checked("theta", problem.n_units, problem.d, q), checked("beta", problem.p, q)
    shift = None
    if problem.shift is not None:
        shift = torch.zeros_like(problem.y) if start.shift is None else checked("shift", n, q)
    scale = start.scale if isinstance(start, State) else unfused(problem).scale
    return State(theta, beta, shift, scale)
