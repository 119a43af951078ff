"""HSA's weighted paths, and the search along one for a number of groups."""

import math

import numpy as np
import torch

from fusiontorch import graphs, penalties
from fusiontorch._operator import replaced
from fusiontorch._path import Path
from fusiontorch._problem import Problem
from fusiontorch._selection import linkage
from fusiontorch._selection.hsa.options import Options
from fusiontorch._selection.hsa.weights import pilot, weighted_graph
from fusiontorch._selection.paths import on_cpu
from fusiontorch._selection.solver import QuietSolver, scheme_for_path
from fusiontorch._selection.table import Rows
from fusiontorch._solution import Solution
from fusiontorch._solver import Solver
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting import LLA, Continuation, ProximalGradient

_LAMS, _BISECTIONS = 12, 6


def weighted_path(rows: Rows, options: Options) -> Path:
    """The convex path and, with a concave penalty, its continuation from about √n groups.

    From an unfused start a concave penalty would group the rows by their noise, before the
    weights had a say.
    """
    problem = _problem(rows, options)
    stays_convex = shape_of(options.penalty._at(1.0)).convex
    solver = _solver(problem, options, final=stays_convex and not options.refine)
    convex = list(solver.path(problem, n_lams=_LAMS))
    if stays_convex:
        return Path(map(on_cpu, _with_count(solver, problem, convex, options.n_groups or 2)))
    enough = max(math.isqrt(problem.n), 2 * (options.n_groups or 1))
    start = next((s for s in reversed(convex) if s.n_groups >= enough), convex[0])
    problem = replaced(problem, fusion=options.penalty._at(1.0))
    solver = _solver(problem, options)
    lams = start.lam * np.geomspace(1, 4 * convex[-1].lam / start.lam, _LAMS)
    concave = list(solver.path(problem, lams, start=start))
    concave = concave[: 1 + int(np.argmin([solution.n_groups for solution in concave]))]
    concave = _with_count(solver, problem, concave, options.n_groups or 2)
    return Path(map(on_cpu, [*(s for s in convex if s.lam < start.lam), *concave]))


def partition_into(path: Path, count: int) -> np.ndarray:
    """The labels of the solution with that many groups or, if there is none, of the hierarchy."""
    exact = (solution.labels.numpy() for solution in path if solution.n_groups == count)
    labels = next(exact, None)
    if labels is None:
        return linkage.cut(linkage.linkage(path, path[0].theta.flatten(1).numpy()), count)
    return labels


def _problem(rows: Rows, options: Options) -> Problem:
    graph = options.weights
    if not isinstance(graph, graphs.Graph):
        points = (
            rows.structure if graph == "structure" else pilot(rows, options.family, options.pilot)
        )
        graph = weighted_graph(points, graph, options.power)
    y, x, z, weight = (torch.from_numpy(field).to(options.device) for field in rows[:4])
    terms = {"loss": options.family.loss(), "fusion": penalties.L1(1.0), "graph": graph}
    problem = Problem(y, None, z[:, :1], sample_weight=weight, **terms)  # type: ignore[arg-type]
    return replaced(problem, common=x, varying=z)  # a block may leave a column constant


def _solver(problem: Problem, options: Options, final: bool = False) -> Solver:
    tol = 1e-2 if options.refine else 3e-3
    if options.scheme is None:
        return QuietSolver(scheme_for_path(problem, final), tol, max_iter=100_000)
    iosa = ProximalGradient(options.scheme)
    choices = (iosa, LLA(iosa), Continuation(LLA(iosa)))
    shape = shape_of(problem.fusion)
    return QuietSolver(choices[(not shape.convex) + shape.steep], tol)


def _with_count(
    solver: Solver, problem: Problem, path: list[Solution], count: int
) -> list[Solution]:
    """Bisect in log λ where the path steps over the number of groups."""
    for _ in range(_BISECTIONS):
        counts = np.array([solution.n_groups for solution in path])
        if count in counts or counts[0] < count or counts[-1] > count:
            break
        after = int(np.argmax(counts < count))
        lam = math.sqrt(path[after - 1].lam * path[after].lam)
        at_lam = replaced(problem, fusion=problem.fusion._at(lam))
        path.insert(after, solver.solve(at_lam, start=path[after - 1]))
    return path
