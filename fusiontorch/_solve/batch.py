"""Many small problems as one, whose graph has a component for each."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from fusiontorch import graphs
from fusiontorch._solve.problem import Problem
from fusiontorch._solve.solution import Solution
from fusiontorch._support.operator import replaced
from fusiontorch.splitting import Scale, State

_UNKNOWNS = 4096  # in a batch on a GPU, whose linear step is then one matrix product


def batches(
    problems: Sequence[Problem], starts: Sequence[State], size: int | None
) -> Iterator[list[int]]:
    """The positions of problems that can share their iterations, at most `size` at a time."""
    alike = defaultdict(list)
    for position, (problem, start) in enumerate(zip(problems, starts, strict=True)):
        alike[_kind(problem, start.scale)].append(position)
    for positions in alike.values():
        largest = max(problems[k].n_units * problems[k].d for k in positions)
        on_cpu = problems[positions[0]].y.device.type == "cpu"
        count = size or (1 if on_cpu else max(1, _UNKNOWNS // largest))
        yield from (positions[first : first + count] for first in range(0, len(positions), count))


def stacked(problems: Sequence[Problem], starts: Sequence[State]) -> tuple[Problem, State]:
    """The rows end to end, with each problem's B kept apart by a block-diagonal design."""
    first, sizes = problems[0], [problem.n_units for problem in problems]
    fields = ["y", "varying", "sample_weight", *["offset"] * (first.offset is not None)]
    data = {name: torch.cat([getattr(problem, name) for problem in problems]) for name in fields}
    edges = [problem.graph.edges + sum(sizes[:k]) for k, problem in enumerate(problems)]
    weights = torch.cat([problem.graph.weights for problem in problems])
    graph = graphs.from_edges(sum(sizes), torch.cat(edges), weights)
    common = torch.block_diag(*(problem.common for problem in problems))
    theta, beta = (torch.cat([getattr(s, name) for s in starts]) for name in ("theta", "beta"))
    shift = None if first.shift is None else torch.zeros_like(data["y"])
    scale = Scale(*map(min, zip(*(start.scale for start in starts), strict=True)))
    if first.units is not None:
        own = [p._for_rows(torch.arange(p.n_units, device=p.y.device)) for p in problems]
        data["units"] = torch.cat([units + sum(sizes[:k]) for k, units in enumerate(own)])
        first = replaced(first, unit_names=np.arange(sum(sizes)))
    return replaced(first, common=common, graph=graph, **data), State(theta, beta, shift, scale)


def unstacked(solution: Solution, problems: Sequence[Problem]) -> Iterator[Solution]:
    """Each problem's part of the `stacked` one's solution."""
    row = unit = column = 0
    for problem in problems:
        rows, beta = slice(row, row + problem.n), solution.beta[column : column + problem.p].clone()
        units = slice(unit, unit + problem.n_units)
        theta = solution.theta[units].clone()
        labels = solution.labels[units] - solution.labels[unit]
        shift = None if solution.shift is None else solution.shift[rows].clone()
        yield replace(
            solution,
            theta=theta,
            beta=beta,
            shift=shift,
            labels=labels,
            n_groups=int(labels.max()) + 1,
            objective=problem(theta, beta, shift).item(),
        )
        row, unit, column = rows.stop, units.stop, column + problem.p


def _kind(problem: Problem, scale: Scale) -> tuple:
    """Problems of one kind have the same terms, and magnitudes that suit one step size."""
    terms = []
    for term in (problem.loss, problem.fusion, problem.sparsity, problem.shift):
        values = [] if term is None else [str(v.tolist()) for v in term.state_dict().values()]
        # A user's subclass may keep a parameter where torch does not see it.
        known = type(term).__module__.partition(".")[0] in ("fusiontorch", "builtins")
        terms.append((type(term), getattr(term, "grouping", None), *values) if known else id(term))
    offset = None if problem.offset is None else problem.offset.shape[1]
    magnitudes = (round(math.log10(value)) for value in scale)
    layout = problem.d, problem.q, offset, problem.units is None
    return problem.y.dtype, problem.y.device, *layout, *terms, *magnitudes
