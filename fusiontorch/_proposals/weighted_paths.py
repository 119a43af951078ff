"""HSA's weighted paths, and the search along one for a number of groups."""

import math
from functools import partial

import numpy as np

from fusiontorch import graphs, penalties
from fusiontorch._data import sampling
from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table
from fusiontorch._proposals import linkage
from fusiontorch._proposals.paths import on_cpu
from fusiontorch._proposals.settings import Settings, Weighting
from fusiontorch._proposals.solver import QuietSolver, scheme_for_path
from fusiontorch._proposals.weights import pilot, weighted_graph
from fusiontorch._solve.path import Path
from fusiontorch._solve.problem import Problem
from fusiontorch._solve.solution import Solution
from fusiontorch._solve.solver import Solver
from fusiontorch._support.operator import replaced
from fusiontorch._tuning import WEIGHTED_LAMS
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting import LLA, Continuation, ProximalGradient, unfused


def weighted_path(table: Table, settings: Settings, rng: np.random.RandomState) -> Path:
    """On all the rows or, if they are too many, on some that stand for the rest."""
    rows, n, weighting = table.rows, table.n, _weighting(settings)
    if isinstance(graph := weighting.weights, graphs.Graph):
        edges = table.position[graph.edges.numpy(force=True)]
        return _path(rows, settings, graphs.from_edges(n, edges, graph.weights))
    if n <= weighting.max_rows:
        return _path(rows, settings)
    response = (table.response - table.response.mean()) / (table.response.std() or 1.0)
    points = np.column_stack([rows.variables.T, response])
    classes = rows.y[:, 0] if rows.is_binary else np.zeros(n)
    blocks = sampling.blocks(points, classes, -(-2 * n // weighting.max_rows), rng)
    if settings.refine:  # one block is a fair sample, and refinement sees all the rows
        owners = blocks[0][sampling.nearest(points, blocks[0])]
    else:
        partition = partial(_block_states, settings, min(settings.n_groups or 4, len(blocks[-1])))
        states = sampling.states_within(blocks, map(rows.take, blocks), partition, settings.n_jobs)
        owners = sampling.representatives(points, states, weighting.max_rows, rng)
    sample, owners = np.unique(owners, return_inverse=True)
    return _path(rows.take(sample), settings)._for_rows(owners, approximate=True)


def partition_into(path: Path, count: int) -> np.ndarray:
    """The labels of the solution with that many groups or, if there is none, of the hierarchy."""
    exact = (solution.labels.numpy() for solution in path if solution.n_groups == count)
    labels = next(exact, None)
    if labels is None:
        return linkage.cut(linkage.linkage(path, path[0].theta.flatten(1).numpy()), count)
    return labels


def _block_states(settings: Settings, count: int, rows: Rows) -> np.ndarray:
    return partition_into(_path(rows, settings), count)


def _path(rows: Rows, settings: Settings, graph: graphs.Graph | None = None) -> Path:
    """The convex path and, with a concave penalty, its continuation from about √n groups.

    From an unfused start a concave penalty would group the rows by their noise, before the
    weights had a say.
    """
    graph, count = _graph(rows, settings) if graph is None else graph, settings.n_groups
    terms = {"loss": settings.loss, "fusion": penalties.L1(1.0), "graph": graph}
    problem = rows.to_problem(settings.device, **terms)
    stays_convex = shape_of(settings.penalty._at(1.0)).convex
    solver = _solver(problem, settings, final=stays_convex and not settings.refine)
    first = unfused(problem)
    convex = list(solver.path(problem, n_lams=WEIGHTED_LAMS, start=first))
    wanted = count or (None if settings.refine else 2)  # a refinement finds its own number
    if stays_convex:
        return Path(map(on_cpu, _with_count(solver, problem, convex, wanted)))
    enough = max(math.isqrt(problem.n), 2 * (count or 1))
    start = next((s for s in reversed(convex) if s.n_groups >= enough), convex[0])
    problem = replaced(problem, fusion=settings.penalty._at(1.0))
    solver = _solver(problem, settings)
    lams = start.lam * np.geomspace(1, 4 * convex[-1].lam / start.lam, WEIGHTED_LAMS)
    concave = list(
        solver.path(problem, lams, start=first.replace(theta=start.theta, beta=start.beta))
    )
    concave = concave[: 1 + int(np.argmin([solution.n_groups for solution in concave]))]
    concave = _with_count(solver, problem, concave, wanted)
    return Path(map(on_cpu, [*(s for s in convex if s.lam < start.lam), *concave]))


def _weighting(settings: Settings) -> Weighting:
    assert settings.weighting is not None
    return settings.weighting


def _graph(rows: Rows, settings: Settings) -> graphs.Graph:
    weighting, points = _weighting(settings), rows.structure
    if weighting.weights != "structure":
        assert settings.family is not None
        points = pilot(rows, settings.family, weighting.pilot)
    return weighted_graph(points, str(weighting.weights), weighting.power)


def _solver(problem: Problem, settings: Settings, final: bool = False) -> Solver:
    tol, scheme = 1e-2 if settings.refine else 3e-3, _weighting(settings).scheme
    if scheme is None:
        return QuietSolver(scheme_for_path(problem, final), tol, max_iter=100_000)
    iosa = ProximalGradient(scheme)
    choices = (iosa, LLA(iosa), Continuation(LLA(iosa)))
    shape = shape_of(problem.fusion)
    return QuietSolver(choices[(not shape.convex) + shape.steep], tol)


def _with_count(
    solver: Solver, problem: Problem, path: list[Solution], count: int | None
) -> list[Solution]:
    """Bisect in log λ where the path steps over the number of groups."""
    for _ in range(WEIGHTED_LAMS // 2):
        counts = np.array([solution.n_groups for solution in path])
        if not count or count in counts or counts[0] < count or counts[-1] > count:
            break
        after = int(np.argmax(counts < count))
        lam = math.sqrt(path[after - 1].lam * path[after].lam)
        at_lam = replaced(problem, fusion=problem.fusion._at(lam))
        path.insert(after, solver.solve(at_lam, start=path[after - 1]))
    return path
