"""`Solver()` with no arguments, against another checkout and against cut pursuit.

    python benchmarks/general.py [--before CHECKOUT] [--cut-pursuit PYTHON] [--limit SECONDS]

CHECKOUT is a clone at an earlier commit. PYTHON is an interpreter that has pycut-pursuit, which
needs NumPy 1 and so an environment of its own. Every path runs in a new process, on one thread.
"""

import argparse
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from common import median_seconds, peak_gigabytes, print_machine, print_table, seconds, verdict
from mixes import MIXES, Draws, cells

import fusiontorch as ft

ROWS = 300
CUT_PURSUIT = """
import sys, time, numpy as np
from pycut_pursuit.cp_d1_ql1b import cp_d1_ql1b
y, first, others, lam = np.load(sys.argv[1]).values()
start = time.perf_counter()
labels, levels = cp_d1_ql1b(
    y, np.ones(1), first, others, edge_weights=lam, cp_dif_tol=1e-5, verbose=0, max_num_threads=1
)[:2]
np.savez(sys.argv[1], time.perf_counter() - start, levels.ravel()[labels])
"""


def time_path(name: str, rows: int, limit: int) -> None:
    """Print a path's seconds, its unconverged solutions, and the gigabytes that it adds."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # the solutions are counted below
    build, solver, paths = MIXES[name][1], ft.Solver(progress=False), []
    ft.Solver(max_iter=30, progress=False).path(build(Draws(40)), n_lams=3)  # loads the kernels
    problem, idle = build(Draws(rows)), peak_gigabytes()
    signal.alarm(limit)
    times = [seconds(lambda: paths.append(solver.path(problem)))]
    signal.alarm(0)
    if times[0] < 4:
        times += [seconds(lambda: solver.path(problem)) for _ in range(2)]
    failed = sum(not solution.converged or solution.approximate for solution in paths[0])
    print(json.dumps([statistics.median(times), failed, peak_gigabytes() - idle]))


def measured(name: str, rows: int, limit: int, checkout: Path) -> list[float] | None:
    """What `time_path` prints with that checkout's package; None if it ran out of time."""
    code = f"import general; general.time_path({name!r}, {rows}, {limit})"
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parent,
        env=environment,
        stdout=subprocess.PIPE,
    )
    if done.returncode == -signal.SIGALRM:
        return None
    done.check_returncode()
    return json.loads(done.stdout)


def path_row(name: str, before: Path | None, limit: int) -> list[str]:
    """The times at both sizes, with the speed-up and the growth."""
    here, target = Path(__file__).parent.parent, MIXES[name][0]
    ours, failed, _ = measured(name, ROWS, limit, here) or sys.exit(f"{name} ran out of time.")
    row = [name, f"{ours:.2f} s", "not given", ""]
    if before is not None:
        theirs = measured(name, ROWS, limit, before)
        taken, over = (theirs[0], "") if theirs else (limit, "over ")
        ratio = f"{over}{taken / ours:.1f}× ({target}), {verdict(taken >= target * ours)}"
        row[2:] = [f"{over}{taken:.1f} s", ratio]
    allowed = 20 if name.startswith("Neighbours") else 100
    if (large := measured(name, 10 * ROWS, patience := round(1.5 * allowed * ours), here)) is None:
        return [*row, f"over {patience} s", f"({allowed}), {verdict(False)}", "", f"{failed}"]
    growth = f"{large[0] / ours:.0f}× ({allowed}), {verdict(large[0] <= allowed * ours)}"
    return [*row, f"{large[0]:.1f} s", growth, f"{1000 * large[2]:.0f} MB", f"{failed + large[1]}"]


def cut_pursuit_row(n: int, lam: float, python: str | None) -> list[str]:
    """Our objective may exceed theirs by 1e-6 at most."""
    problem = cells(n, lam)
    objective = ft.Solver().solve(problem).objective
    if python is None:
        (ours,) = median_seconds(lambda: ft.Solver().solve(problem), repeats=3)
        return [f"{n:,}", f"{lam:g}", f"{ours:.2f} s", "not given", "", ""]
    heads, tails = problem.graph.edges.numpy().T
    star = [values.astype(np.uint32) for values in (heads.searchsorted(np.arange(n + 1)), tails)]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(5):  # they take turns, so that a busy machine slows them alike
            np.savez(file := Path(folder) / "map.npz", problem.y.numpy()[:, 0], *star, [lam])
            subprocess.run([python, "-c", CUT_PURSUIT, file], check=True)
            taken, theta = np.load(file).values()
            times.append([seconds(lambda: ft.Solver().solve(problem)), taken])
    ours, theirs = np.median(times, axis=0)
    excess = objective / problem(torch.from_numpy(theta)).item() - 1
    ratio = f"{theirs / ours:.1f}×, {verdict(ours <= theirs)}"
    gap = f"{excess:+.0e}, {verdict(excess <= 1e-6)}"
    return [f"{n:,}", f"{lam:g}", f"{ours:.2f} s", f"{theirs:.2f} s", ratio, gap]


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", type=Path)
    parser.add_argument("--cut-pursuit")
    parser.add_argument("--limit", type=int, default=200, help="seconds for a path on 300 rows")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print_machine()
    header = ["n", "λ", "fusiontorch", "Cut pursuit", "Speed-up (≥ 1)", "Our objective less theirs"]
    sizes = [(n, lam) for n in (20_000, 100_000) for lam in (1.0, 2.0)]
    print_table(header, [cut_pursuit_row(*size, options.cut_pursuit) for size in sizes])
    header = ["Problem", "300 rows", "Before", "Speed-up (target)", "3,000 rows", "Growth (target)"]
    rows = (path_row(name, options.before, options.limit) for name in MIXES)
    print_table([*header, "Its memory", "Unconverged"], rows)


if __name__ == "__main__":
    main()
