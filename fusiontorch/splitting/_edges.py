"""The edge side of a scheme: its dual array, and the sweep that updates it."""

import numpy as np
import torch
from torch import Tensor

from fusiontorch._kernels import Sweep, sweep_numba
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._solve.problem import Problem
from fusiontorch._support.memory import require_room
from fusiontorch.penalties._surrogates import Tangent


def require_edge_arrays(problem: Problem, copies: int) -> None:
    """Refuse the problem unless this many (d·q, m) arrays fit in memory."""
    width, y = problem.d * problem.q, problem.y
    require_room(problem.graph.n_edges, copies * width * y.element_size(), y.device)


class FusionSweep:
    """`Sweep` for a problem's graph and fusion penalty, in the layout of Θ."""

    def __init__(self, problem: Problem, step: float) -> None:
        fusion, width = problem.fusion, problem.d * problem.q
        self.graph, (edges, weights) = problem.graph, problem.graph._listed()
        self.weight = problem.graph.weight.item() if weights is None else 1.0  # type: ignore[operator]
        # A component-wise penalty is a separate scalar problem for each coordinate.
        size = width if fusion.grouping == "group" else 1
        self.parts = [slice(first, first + size) for first in range(0, width, size)]
        self.slopes = fusion.slopes if isinstance(fusion, Tangent) else None
        like = problem.y.new_empty(size, problem.n_units)
        if isinstance(fusion, Tangent):
            self.sweeps = [Sweep(like, edges, weights, step, row) for row in fusion.slopes.T]
            return
        table = fusion._table()
        rule = (lambda t, s: fusion.prox(t[:, None], s)[:, 0]) if table is None else table
        self.sweeps = [Sweep(like, edges, weights, step, rule)] * len(self.parts)

    def cpu_arguments(self) -> tuple | None:
        """What `_kernels.admm.iterate` needs to run this sweep, or None if it cannot."""
        if self.sweeps[0].backend is not sweep_numba or self.graph._is_shared:
            return None
        edges, weights, segments, caps, step, bounds = self.sweeps[0].cpu_arguments
        caps = (
            np.tile(caps, (len(self.parts), 1)) if self.slopes is None else to_array(self.slopes.T)
        )
        return self.weight, self.parts[0].stop, edges, weights, segments, caps, step, bounds

    def __call__(self, theta: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """Update `dual` in place; return its weighted scatter (n, d, q) and its largest change.

        The change is that on this process's edges.
        """
        columns = theta.flatten(1).T  # (d·q, n)
        if len(self.sweeps) == 1:
            scatter, change = self.sweeps[0](columns, dual)
        else:
            pairs = zip(self.sweeps, self.parts, strict=True)
            results = [sweep(columns[part], dual[part]) for sweep, part in pairs]
            scatter = torch.cat([result[0] for result in results])
            change = torch.stack([result[1] for result in results]).max()
        scatter = self.graph._sum(scatter).T.reshape(theta.shape)
        return scatter if self.weight == 1 else self.weight * scatter, change
