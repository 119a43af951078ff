"""Saying why a solution is not a unique minimum."""

import numpy as np
import torch
from torch import Tensor

from fusiontorch import graphs
from fusiontorch._kernels.components import fused_labels, group_sums
from fusiontorch._solve.problem import Problem
from fusiontorch._solve.solution import Solution
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting._groups import first_members

NO_MINIMUM = "No minimum exists"

_RANK_TOL = 1e-12


def note_on(problem: Problem, solution: Solution, tol: float) -> str:
    """Why the data do not settle the coefficients, or "" if there is no sign of that."""
    may_run_away = problem.loss._has_no_best_fit(problem.y)
    if problem.d == 1 and may_run_away is None:
        return ""
    groups = problem._for_rows(_beyond_reach(problem, solution)).numpy(force=True)
    counted = (problem.sample_weight > 0).numpy(force=True)
    z = problem.varying.double().numpy(force=True)
    ranks = _ranks(z, groups, counted)
    if may_run_away is not None:
        eta = problem.predictor(solution.theta, solution.beta, solution.shift)
        gradient = problem.loss.gradient(eta, problem.y)
        gone = (may_run_away & (gradient.abs() <= min(100 * tol, 1e-3))).numpy(force=True)
        if count := _separated(problem, z, groups, ranks, counted, gone):
            return (
                f"{NO_MINIMUM}: {count} group(s) are separated, as by outcomes that are all 0, and "
                "fit ever better as their coefficients grow. The solver stopped where the gradient "
                "had all but vanished, so those coefficients are large and arbitrary. Use a larger "
                "lam, or a penalty that keeps rising, such as L1. If all rows have fused, drop the "
                "covariate that separates them."
            )
    if count := int(np.count_nonzero(ranks < problem.d)):
        return (
            f"{count} group(s) have too few distinct rows to determine {problem.d} varying "
            "coefficient(s), and no other group pulls them. Many values fit them equally well, and "
            "the solver kept one. A larger lam fuses such groups."
        )
    return ""


def _beyond_reach(problem: Problem, solution: Solution) -> Tensor:
    """Label the units so that no edge between two labels pulls on all of their coefficients."""
    reach, labels = shape_of(problem.fusion).reach, solution.labels.numpy(force=True)
    rows = solution.theta.flatten(1).double().numpy(force=True)
    if reach == np.inf:
        rows, reach = np.zeros((len(rows), 1)), 0.0
    if isinstance(problem.graph, graphs.Complete):  # one unit of each group is enough
        labels = fused_labels(rows[first_members(labels, solution.n_groups)], None, reach)[labels]
    else:
        labels = problem.graph._fused(rows, reach)
    return torch.from_numpy(labels).to(solution.labels.device)


def _separated(
    problem: Problem,
    z: np.ndarray,
    groups: np.ndarray,
    ranks: np.ndarray,
    counted: np.ndarray,
    gone: np.ndarray,
) -> int:
    """How many groups can move their perfectly fitted rows and leave the others where they are."""
    if not gone[counted].any():
        return 0
    others = [counted & ~of_response for of_response in gone.T]
    count = np.count_nonzero(np.any([_ranks(z, groups, rows) < ranks for rows in others], axis=0))
    if count or not problem.p or problem.sparsity is not None:
        return int(count)
    design = np.column_stack([z, problem.common.numpy(force=True)])
    design /= np.abs(design).max(0)
    whole = np.linalg.matrix_rank(design[counted])
    return int(
        any(not rows.any() or np.linalg.matrix_rank(design[rows]) < whole for rows in others)
    )


def _ranks(z: np.ndarray, groups: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The rank of each group's used rows of z."""
    z = z * used[:, None] / np.abs(z).max(0).clip(1e-300)
    count = int(groups.max()) + 1
    grams = np.stack([group_sums(groups, z * column[:, None], count) for column in z.T], axis=1)
    values = np.linalg.eigvalsh(grams)
    return (values > _RANK_TOL * values[:, -1:]).sum(1)
