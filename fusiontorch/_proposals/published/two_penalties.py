"""Fusion with a sparsity penalty, tuned as by Cheng, Feng and Wu (2022)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from fusiontorch import penalties
from fusiontorch._data.table import Table
from fusiontorch._proposals.paths import problem_of
from fusiontorch._proposals.published import unrefined
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.solver import QuietSolver
from fusiontorch._solve.path import Path
from fusiontorch._solve.problem import Problem
from fusiontorch._solve.solution import Solution
from fusiontorch._solve.solver import Solver
from fusiontorch._support.operator import replaced
from fusiontorch._support.roots import upcrossing
from fusiontorch._tuning import KINK_WIDTH, SPARSITY_LAMS
from fusiontorch.losses._rounded import Rounded
from fusiontorch.splitting import unfused


class Corner(NamedTuple):
    """The fit with one group and no slopes, and the lasso's λ beyond which it is the solution."""

    intercept: torch.Tensor  # (1, q)
    fusion: float
    sparsity: float


def select(table: Table, settings: Settings) -> Selection:
    """Search λ for sparsity and then for fusion; or, on the grid, every pair of them."""
    # Columns of length 1 give the sparsity penalty the reach that it has beside a mean loss.
    rows, root = table.rows, math.sqrt(table.n)
    problem = replaced(
        problem_of(rows.but(x=rows.x / root), settings), sparsity=settings.penalty._at(1.0)
    )
    clip = problem.loss._clip()
    if problem.q == 1 and clip is not None and clip.stiffness == math.inf:
        problem = replaced(problem, loss=Rounded(problem.loss, KINK_WIDTH))
    solver = QuietSolver(tol=1e-3)

    def standard(solutions: Path | list[Solution]) -> Path:
        return Path(
            replace(s, theta=s.theta.cpu(), beta=s.beta.cpu() / root, labels=s.labels.cpu())
            for s in solutions
        )

    pooled = list(_pooled_path(problem, solver))
    if settings.search == "lines":
        # The groups are still noise here, and a constant that suits them would admit no column.
        free = replace(settings, n_groups=None, mbic_constant=min(settings.mbic_constant, 1.0))
        scores = unrefined.mbic_along(table, free, standard([s for _, s in pooled]), per_group=1)
        pooled = [pooled[int(scores.argmin())]]
    # Each λ starts afresh: at the smallest, Θ absorbs everything and the slopes are lost.
    starts = ((at_lam, unfused(at_lam, solution.beta)) for at_lam, solution in pooled)
    paths = [
        standard(solver.path(at_lam, n_lams=2 * SPARSITY_LAMS, start=start, warm_start=False))
        for at_lam, start in starts
    ]
    usable = [path for path in paths if settings.n_groups in (None, *path.n_groups.tolist())]
    return min(
        (unrefined.best_by_mbic(table, settings, path) for path in usable or paths), key=_score
    )


@torch.no_grad()
def corner(problem: Problem) -> Corner:
    """Both λ_max, from the loss's forces at the best common intercept."""
    y, weight = problem.y, problem.sample_weight[:, None]

    def forces(intercept: torch.Tensor) -> torch.Tensor:
        return weight * problem.loss.gradient(intercept.expand_as(y), y)

    ends = y.amin(0, keepdim=True), y.amax(0, keepdim=True)
    intercept = upcrossing(lambda point: forces(point).sum(0, keepdim=True), *ends)
    force = forces(intercept)
    force -= force.mean(0)  # they balance only roughly at a kink, or with many responses
    # A flow of (f_i − f_j)/n on each pair balances every row.
    fusion = (force.amax(0) - force.amin(0)).norm() * problem.varying.norm(dim=1).max() / problem.n
    return Corner(intercept, fusion.item(), (problem.common.T @ force).norm(dim=1).max().item())


def _pooled_path(problem: Problem, solver: Solver) -> Iterator[tuple[Problem, Solution]]:
    """With all rows fused, from the largest λ for sparsity down, until the columns are too many."""
    top = corner(problem)
    state = unfused(problem, problem.y.new_zeros(problem.p, problem.q))
    theta = torch.zeros_like(state.theta)
    theta[:, 0] = top.intercept
    state = state.replace(theta=theta)
    held = penalties.L1(10 * top.fusion + 1e-12)  # the bound grows as slopes enter
    for lam in np.geomspace(1, 1 / SPARSITY_LAMS, SPARSITY_LAMS) * (top.sparsity + 1e-12):
        at_lam = replaced(problem, sparsity=problem.sparsity._at(lam))  # type: ignore[union-attr]
        solution = solver.solve(replaced(at_lam, fusion=held), start=state)
        if solution.beta.any(1).sum() > problem.n / math.log(problem.n):
            return
        yield at_lam, solution
        state = state.replace(theta=solution.theta, beta=solution.beta)


def _score(selection: Selection) -> float:
    counts = selection.path.n_groups.numpy()
    return selection.scores[counts == selection.model.n_groups].min()
