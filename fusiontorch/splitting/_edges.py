"""The edge side of a scheme: its dual array, and the sweep that updates it."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from fusiontorch._kernels import Sweep, sweep_numba
from fusiontorch._kernels.dispatch import runs_triton, to_array
from fusiontorch._kernels.pieces import LINEAR, QUADRATIC, START, leftover_segments
from fusiontorch._solve.problem import Problem
from fusiontorch._support.devices import uploaded
from fusiontorch._support.memory import require_room
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._edge_tangent import EdgeTangent

if TYPE_CHECKING:
    from fusiontorch._kernels.sweep_triton import EdgePass


def require_edge_arrays(problem: Problem, copies: float) -> None:
    """Refuse the problem unless this many (d·q, m) arrays fit in memory."""
    width, y = problem.d * problem.q, problem.y
    require_room(problem.graph.n_edges, round(copies * width * y.element_size()), y.device)


class FusionSweep:
    """`Sweep` for a problem's graph and fusion penalty, in the layout of Θ.

    Attributes:
        weight: that of all pairs, or 1 if the edges have their own.
        on_device: the pass in Triton, if it runs there.
    """

    def __init__(self, problem: Problem, step: float) -> None:
        fusion, width = problem.fusion, problem.d * problem.q
        self.graph, (edges, weights) = problem.graph, problem.graph._listed()
        self.weight = problem.graph.weight.item() if weights is None else 1.0  # type: ignore[operator]
        # A component-wise penalty is a separate scalar problem for each coordinate.
        size = width if fusion.grouping == "group" else 1
        self.parts = [slice(first, first + size) for first in range(0, width, size)]
        self.on_device, self.sweeps = edge_pass(problem, step), list[Sweep]()
        if self.on_device is not None:
            return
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
        if not self.sweeps or self.sweeps[0].backend is not sweep_numba or self.graph._is_shared:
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
        if self.on_device is None:
            scatter, change = self._by_parts(theta, dual)
        else:
            self.on_device(theta.contiguous(), dual, scatter := theta.new_zeros(theta.shape))
            scatter, change = self.graph._sum(scatter), self.on_device.changes.amax()
        return scatter if self.weight == 1 else self.weight * scatter, change

    def _by_parts(self, theta: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        columns = theta.flatten(1).T  # (d·q, n)
        if len(self.sweeps) == 1:
            scatter, change = self.sweeps[0](columns, dual)
        else:
            pairs = zip(self.sweeps, self.parts, strict=True)
            results = [sweep(columns[part], dual[part]) for sweep, part in pairs]
            scatter = torch.cat([result[0] for result in results])
            change = torch.stack([result[1] for result in results]).max()
        return self.graph._sum(scatter).T.reshape(theta.shape), change


def needs_no_slopes(problem: Problem) -> bool:
    """Whether a sweep can take the fusion penalty's tangents as it goes, from Θ alone."""
    return runs_triton(problem.y) and problem.fusion._table() is not None


def edge_pass(problem: Problem, step: float) -> "EdgePass | None":
    """The problem's sweep in Triton, unless that cannot run it."""
    fusion, y, width = problem.fusion, problem.y, problem.d * problem.q
    if not runs_triton(y) or not problem.graph.n_edges:
        return None
    from fusiontorch._kernels import sweep_triton as kernels

    shape = problem.n_units, width, width if fusion.grouping == "group" else 1
    edges, weights = problem.graph._listed()
    make = partial(kernels.EdgePass, shape, edges, weights)
    if isinstance(fusion, EdgeTangent) and (table := fusion.original._table()) is not None:
        lines = to_array(table.double())[:, [START, QUADRATIC, LINEAR]] * [1, 2 * step, step]
        lines[0, 0] = -1.0  # so that it holds at zero too
        return make(uploaded(lines.ravel(), y, y.dtype), kernels.TANGENT, fusion.anchor)
    if isinstance(fusion, Tangent):
        return make((step * fusion.slopes.T).contiguous(), kernels.CAPS)
    if (table := fusion._table()) is None:
        return None
    segments = leftover_segments(to_array(table.double()), step)
    return make(uploaded(segments, y, y.dtype), kernels.LEFTOVER)
