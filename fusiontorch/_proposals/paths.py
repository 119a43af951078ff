"""Running a fusion path on a table."""

import math
from dataclasses import replace

import numpy as np
import torch

from fusiontorch import graphs
from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.solver import QuietSolver, scheme_for_path
from fusiontorch._solve.path import Path
from fusiontorch._solve.problem import Problem
from fusiontorch._solve.solution import Solution
from fusiontorch._solve.solver import Solver
from fusiontorch._support.memory import available_bytes
from fusiontorch._support.operator import replaced
from fusiontorch._tuning import FEW_ROWS, GRID, MANY_ROWS, NEIGHBOURS
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting import Scheme, State, unfused
from fusiontorch.splitting._merging import Merging
from fusiontorch.splitting._row_solvers import DENSE_BYTES


def problem_of(rows: Rows, settings: Settings) -> Problem:
    """The fusion problem on all pairs."""
    return rows.to_problem(settings.device, loss=settings.loss, fusion=settings.penalty)


def run_path(
    table: Table,
    settings: Settings,
    beta: np.ndarray | None = None,
    theta: np.ndarray | None = None,
    metric: np.ndarray | None = None,
    warm: bool = True,
    lams: np.ndarray | None = None,
    rough: bool = False,
) -> Path:
    """A path from an unfused start, in standard units.

    Args:
        table: the data.
        settings: the loss, the penalty and the graph.
        beta: the start's B; the default is the pooled fit.
        theta: (n, d, q); each row starts as near this as fitting its response allows.
        metric: (q, q); the path runs on y·metric.
        warm: whether each λ begins from the solution before it.
        lams: the values of λ; by default the solver chooses them.
        rough: whether it only matters at about which λ large groups fuse.
    """
    rows, q = table.rows, table.rows.y.shape[1]
    metric = np.eye(q) if metric is None else metric
    beta = np.zeros((rows.x.shape[1], q)) if beta is None else beta
    farthest = 0.1 / GRID  # beyond it a row would cost the others their digits
    problem = problem_of(rows.but(y=rows.y.clip(-farthest, farthest) @ metric), settings)
    start = unfused(problem, torch.from_numpy(beta @ metric))
    if theta is not None:
        gaps = rows.y - rows.x @ beta - np.einsum("nd,ndq->nq", rows.z, theta)
        direction = rows.z / np.square(rows.z).sum(1, keepdims=True)
        theta = (theta + direction[:, :, None] * gaps[:, None, :]) @ metric
        start = start.replace(theta=torch.from_numpy(theta).to(settings.device))
    if (graph := _graph(table, settings, start)) is not None:
        problem = replaced(problem, graph=problem._own_graph(graph))
    solver = solver_for(problem, settings, rough)
    n_lams = 30 if settings.refine else 100
    path = solver.path(problem, lams, n_lams=n_lams, start=start, warm_start=warm)
    back = torch.from_numpy(np.linalg.inv(metric))
    path = path if settings.device.type == "cpu" else Path(map(on_cpu, path))
    return path._mapped(lambda theta, beta: (theta @ back, beta @ back))


def solver_for(problem: Problem, settings: Settings, rough: bool = False) -> Solver:
    """Partitions that will be refined need no last digits, and nor do slopes that few rows fix."""
    scheme: Scheme = scheme_for_path(problem, final=not settings.refine)
    if settings.merge and not shape_of(problem.fusion._at(1.0)).convex:
        scheme = Merging(scheme, settings.merge)
    if problem.d * problem.q == 1:
        return QuietSolver(scheme, tol=1e-3 if settings.refine else None)
    loose = 0.1 if rough else 1e-2 if settings.refine else 1e-4
    return QuietSolver(scheme, tol=loose if problem.d == 1 else max(loose, 3e-3), max_iter=100_000)


def takes_all_pairs(n: int, width: int, settings: Settings) -> bool:
    """Whether all pairs of n rows, with `width` coefficients each, are cheap enough."""
    if settings.device.type == "cpu":
        return n <= FEW_ROWS or width == 1
    return n <= max(FEW_ROWS, affordable_rows(settings.device, width))


def affordable_rows(device: torch.device, width: int, weighted: bool = False) -> int:
    """How many rows a path on all pairs may have on a GPU; none on the CPU.

    It takes a sixteenth of the free memory, since a larger card is also a faster one.
    """
    per_square = 64 * width + weighted * DENSE_BYTES * width**2
    free = 0 if device.type == "cpu" else max(available_bytes(device), 0)
    return min(math.isqrt(free // 16 // per_square), MANY_ROWS)


def _graph(table: Table, settings: Settings, start: State) -> graphs.Graph | None:
    points, given = start.theta.flatten(1).numpy(force=True), settings.graph
    if isinstance(given, graphs.Complete):
        return given
    if isinstance(given, graphs.Graph):
        edges = table.position[given.edges.numpy(force=True)]
        return graphs.from_edges(table.n, edges, given.weights.detach().cpu().double())
    if given is not None:
        return given(points)
    affordable = takes_all_pairs(table.n, points.shape[1], settings)
    if settings.route == "all pairs" or (affordable and settings.route != "neighbours"):
        return None
    return graphs.knn(points, min(NEIGHBOURS, table.n - 1), connected=True)


def on_cpu(solution: Solution) -> Solution:
    """The solution, wherever it was found."""
    tensors = {name: getattr(solution, name).cpu() for name in ("theta", "beta", "labels")}
    return replace(solution, **tensors)
