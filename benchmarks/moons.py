"""A convex clustering path on two half moons, against the R package CCMMR.

    python benchmarks/moons.py

Both get the same graph of 15 neighbours and the same 551 values of λ, on one thread, and neither
lets a group split. CCMMR runs if it is installed.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from common import (
    in_new_process,
    median_seconds,
    print_machine,
    print_table,
    r_has,
    seconds,
    verdict,
)
from sklearn.datasets import make_moons

import fusiontorch as ft
from fusiontorch.splitting import ADMM, Contraction, Scheme

LAMS, TOL = np.arange(551) / 5, 1e-5
# Its compiled solver alone, at its default tolerances. The public function then orders the rows
# for a dendrogram, in time that grows with n², which would flatter us.
SCRIPT = """
x <- matrix(readBin("points.bin", "double", 2 * {n}), nrow = 2)
x <- x - rowMeans(x)
edges <- matrix(readBin("edges.bin", "double", 3 * {m}), nrow = 3)
edges <- cbind(edges, edges[c(2, 1, 3), ])
edges <- edges[, order(edges[2, ], edges[1, ])]
ends <- edges[1:2, ]
weights <- edges[3, ]
lams <- scan("lams.txt")
closest <- CCMMR:::.fusion_threshold(x, 1e-3)
for (run in seq_len({repeats})) {{
    taken <- system.time(fit <- CCMMR:::.convex_clusterpath(
        x, ends, weights, lams, 0 * lams - 1, 1e-6, closest, FALSE, FALSE, FALSE, FALSE, FALSE,
        25, 5000
    ))[["elapsed"]]
    cat(format(c(taken, fit$info_d[2, ]), digits = 15), "\\n", file = "result.txt", append = TRUE)
}}
"""


def build(n: int) -> ft.Problem:
    """The weights are exp(−2·d²/mean d²), as in Touw, Groenen and Terada's package."""
    points = make_moons(n, noise=0.1, random_state=0)[0]
    graph = ft.graphs.knn(points, 15, phi=1 / points.var(0).sum())
    return ft.Problem(points, fusion=ft.penalties.L1(1.0), graph=graph)


def run_ours(problem: ft.Problem) -> ft.Path:
    """The hierarchy."""
    return ft.Solver(Contraction(check=False), TOL, progress=False).path(problem, LAMS)


def run_ccmmr(problem: ft.Problem, repeats: int) -> np.ndarray:
    """Its seconds, and the objective at each λ."""
    graph = problem.graph
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        problem.y.numpy().tofile(folder / "points.bin")
        np.column_stack([graph.edges, graph.weights]).tofile(folder / "edges.bin")
        np.savetxt(folder / "lams.txt", LAMS)
        (folder / "run.R").write_text(SCRIPT.format(n=graph.n, m=graph.n_edges, repeats=repeats))
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        return np.median(np.loadtxt(folder / "result.txt", ndmin=2), axis=0)


def against_ccmmr(n: int, repeats: int) -> list[str]:
    """One row of the table. Our objective may exceed theirs by 1e-4 at most."""
    problem = build(n)
    objectives = run_ours(problem).objectives.numpy()[1:]
    (ours,) = median_seconds(lambda: run_ours(problem), repeats=repeats + 2)
    if not r_has("CCMMR"):
        return [f"{n:,}", f"{ours:.2f} s", "not installed", "", ""]
    solver, _, *theirs = run_ccmmr(problem, repeats)
    excess = objectives / theirs - 1
    return [
        f"{n:,}",
        f"{ours:.2f} s",
        f"{solver:.2f} s",
        f"{solver / ours:.1f}×, {verdict(solver >= 3 * ours)}",
        f"{excess.min():+.0e} to {excess.max():+.0e}, {verdict(excess.max() <= 1e-4)}",
    ]


def alone(n: int) -> tuple[float, float]:
    """The seconds for the graph and for the path."""
    torch.set_num_threads(1)
    run_ours(build(100))
    problems = []
    return seconds(lambda: problems.append(build(n))), seconds(lambda: run_ours(problems[0]))


def with_proof(n: int = 10_000) -> None:
    """What the check costs, and what leaving it out costs."""
    problem, lams = build(n), LAMS[1:6]
    schemes = [
        (Contraction(), 1e-6),
        (Contraction(), 1e-4),
        (Contraction(False), TOL),
        (ADMM(), 1e-3),
    ]
    paths = []

    def run(scheme: Scheme, tol: float) -> None:
        paths.append(ft.Solver(scheme, tol, progress=False).path(problem, lams))

    ft.Solver(ADMM()).solve(build(300))
    times = [seconds(lambda pair=pair: run(*pair)) for pair in schemes]
    errors = [(path.objectives / paths[0].objectives - 1).max() for path in paths]
    rows = [
        [f"`{scheme}`", f"{tol:g}", f"{taken:.1f} s", f"{error:.0e}" if error else ""]
        for (scheme, tol), taken, error in zip(schemes, times, errors, strict=True)
    ]
    print_table(["Scheme", "`tol`", "Time", "Objective above the first's"], rows)


def main() -> None:
    """Print the tables."""
    torch.set_num_threads(1)
    header = ["n", "fusiontorch", "CCMMR's solver", "Speed-up (≥ 3)"]
    rows = [against_ccmmr(10**4, repeats=5), against_ccmmr(10**5, repeats=1)]
    print_table([*header, "Our objective less theirs (≤ 1e-4)"], rows)
    runs = {n: in_new_process(alone, n) for n in (10**3, 10**4, 10**5, 10**6)}
    rows = [
        [f"{n:,}", f"{graph:.2f} s", f"{path:.2f} s", f"{peak:.1f} GB, {verdict(peak < 4)}"]
        for n, ((graph, path), peak) in runs.items()
    ]
    print_table(["n", "Graph", "Path", "Peak memory (< 4)"], rows)
    with_proof()


if __name__ == "__main__":
    print_machine()
    main()
