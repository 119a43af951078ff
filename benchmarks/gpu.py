"""Whole solves and fits on a GPU, beside the same on the CPU. It fails if they disagree.

python benchmarks/gpu.py [--device cuda] [--rows FEW SOME MANY]

With FUSIONTORCH_TRITON=0 it times torch's operations in place of the kernels.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from common import print_machine, print_table
from sklearn.metrics import rand_score

import fusiontorch as ft
from fusiontorch import datasets, losses, penalties

Answer = tuple[float, np.ndarray]  # an objective or a score, and the labels
Work = Callable[[str], Answer]


def solve(y: np.ndarray, terms: dict, device: str) -> Answer:
    """By the default scheme for that device."""
    problem = ft.Problem(torch.tensor(y).to(device), **terms)
    solution = ft.Solver(tol=1e-5).solve(problem)
    return solution.objective, solution.labels.numpy(force=True)


def fit(family: str, data: datasets.Simulation, device: str) -> Answer:
    """With every default."""
    model = ft.HSA(family, device=device).fit(data.X, data.y)
    return model.score(data.X, data.y), model.labels_


def workloads(few: int, some: int, many: int) -> Iterator[tuple[str, int, Work]]:
    """Each one's name and rows."""
    X, y, *_ = datasets.two_responses(some, upper=8.0, random_state=0)
    terms = {"common": X, "loss": losses.Huber(), "fusion": penalties.MCP(1.5)}
    yield "Two responses, Huber and MCP, all pairs", some, partial(solve, y, terms)
    X, y, *_ = datasets.two_planes(some, family="poisson", random_state=0)
    terms = {"common": X, "loss": losses.Poisson(), "fusion": penalties.L1(10 / some)}
    yield "Poisson intercepts, L1, all pairs", some, partial(solve, y, terms)
    X = datasets.round_clusters(many, setting=5, random_state=0).X
    terms = {"graph": ft.graphs.knn(X, 10), "fusion": penalties.L1(5.0)}
    yield "Convex clustering, 10 neighbours", many, partial(solve, X, terms)
    for family, n in [("poisson", few), ("gaussian", few), ("poisson", many)]:
        data = datasets.two_planes(n, family=family, random_state=0)
        yield f'`HSA("{family}")`', n, partial(fit, family, data)


def timed(work: Work, device: str, warm: bool) -> tuple[float, Answer]:
    """An answer has come to the host, so the device has finished."""
    if warm:
        work(device)  # compiles
    start, answer = time.perf_counter(), work(device)
    return time.perf_counter() - start, answer


def compare(device: str, sizes: list[int], warm: bool = True) -> bool:
    """Print the table, and say whether every line agrees."""
    rows = []
    for name, n, work in workloads(*sizes):
        (host, expected), (own, found) = (timed(work, d, warm) for d in ("cpu", device))
        gap, rand = abs(found[0] / expected[0] - 1), rand_score(expected[1], found[1])
        agrees = "yes" if gap < 1e-3 and rand > 0.99 else "**no**"
        times = f"{host:.2f} s", f"{own:.2f} s", f"{host / own:.1f}×"
        rows.append([name, f"{n:,}", *times, f"{gap:.0e}", f"{rand:.3f}", agrees])
    header = ["Work", "Rows", "CPU", "GPU", "Speed-up", "Value's gap", "Rand index", "Agree"]
    print_table(header, rows)
    return all(row[-1] == "yes" for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--rows", type=int, nargs=3, default=[400, 2000, 100_000])
    arguments = parser.parse_args()
    if not torch.cuda.is_available():
        sys.exit("This benchmark needs a CUDA device, and torch sees none.")
    print_machine()
    print(torch.cuda.get_device_name(arguments.device), end="\n\n")
    sys.exit(0 if compare(arguments.device, arguments.rows) else "The GPU and the CPU disagree.")
