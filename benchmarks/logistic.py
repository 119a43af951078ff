"""Logistic HSA with rank weights: against CVXPY, and ADMM, AMA and Dykstra against each other.

    python benchmarks/logistic.py

Every run stops once its objective is within 1e-5 of CVXPY's, relatively, and its time includes
building the problem.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from common import median_seconds, print_machine, print_table, verdict
from scipy import sparse, special

import fusiontorch as ft
from fusiontorch.splitting import ADMM, AMA, Dykstra, ProximalGradient, Scheme

LAM, ACCURACY = 1.0, 1e-5
PLANES = np.array([[-0.5, -0.1, 0.4], [0.2, 0.5, -0.1]])  # Liu (2021), equation 2.41


def build(n: int) -> ft.Problem:
    """Two logistic regressions, with rank weights from a noisy sign of the group."""
    rng = np.random.default_rng(0)
    z, groups = np.column_stack([np.ones(n), rng.normal(0, 2, (n, 2))]), np.arange(n) % 2
    y = rng.random(n) < special.expit((z * PLANES[groups]).sum(1))
    graph = ft.graphs.rank(groups + rng.normal(0, 0.3, n), power=3)
    return ft.Problem(
        y, None, z, loss=ft.losses.Logistic(), fusion=ft.penalties.L1(LAM), graph=graph
    )


def run_cvxpy(n: int, **tolerances: float) -> cp.Problem:
    """The same problem, solved by Clarabel."""
    problem = build(n)
    theta, identity = cp.Variable((n, 3)), sparse.eye_array(n, format="csr")
    heads, tails = problem.graph.edges.numpy().T
    eta = cp.sum(cp.multiply(problem.varying.numpy(), theta), axis=1)
    gaps = cp.norm((identity[heads] - identity[tails]) @ theta, axis=1)
    loss = cp.sum(cp.logistic(eta)) - problem.y.numpy()[:, 0] @ eta
    model = cp.Problem(cp.Minimize(loss + LAM * problem.graph.weights.numpy() @ gaps))
    model.solve(solver="CLARABEL", **tolerances)
    return model


def run_ours(n: int, scheme: Scheme | None, tol: float) -> ft.Solution:
    """Build and solve."""
    return ft.Solver(scheme, tol=tol).solve(build(n))


def time_to_accuracy(n: int, scheme: Scheme | None, best: float) -> float:
    """The seconds taken at the loosest tolerance that is accurate enough."""
    for tol in 10 ** -np.arange(2, 8, 0.5):
        if run_ours(n, scheme, tol).objective <= best * (1 + ACCURACY):
            return median_seconds(partial(run_ours, n, scheme, tol), repeats=3)[0]
    raise RuntimeError(f"{scheme} did not reach the objective.")


def against_cvxpy(n: int = 200) -> None:
    """Clarabel's time is its own, without CVXPY's modelling."""
    best, default = run_cvxpy(n).value, run_ours(n, None, 1e-6)
    loose = {"tol_gap_rel": ACCURACY, "tol_gap_abs": ACCURACY, "tol_feas": ACCURACY}
    theirs = np.median([run_cvxpy(n, **loose).solver_stats.solve_time for _ in range(3)])
    ours = time_to_accuracy(n, None, best)
    ratio = f"{theirs / ours:.0f}×, {verdict(theirs >= 10 * ours)}"
    print_table(
        ["n", "Groups", "Scheme", "fusiontorch", "Clarabel", "Speed-up (≥ 10)"],
        [[n, default.n_groups, default.scheme, f"{ours:.2f} s", f"{theirs:.2f} s", ratio]],
    )


def inner_schemes() -> None:
    """The comparison of Liu (2021), section 2.5.1."""
    inners, rows = [ADMM(), AMA(), Dykstra()], []
    for n in (50, 100, 150):
        best = run_cvxpy(n).value
        times = [time_to_accuracy(n, ProximalGradient(inner), best) for inner in inners]
        rows.append([n, *(f"{seconds:.2f} s" for seconds in times)])
    print_table(["n", *(f"ProximalGradient({inner})" for inner in inners)], rows)


if __name__ == "__main__":
    print_machine()
    against_cvxpy()
    inner_schemes()
