"""The values of λ along a path."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from fusiontorch import graphs
from fusiontorch._kernels.reference import norm
from fusiontorch._solve.problem import Problem
from fusiontorch._support.checks import as_tensor
from fusiontorch._support.order import median_along
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Chord
from fusiontorch.splitting import State
from fusiontorch.splitting._continuation import BreakEven

_EXTRA_STEPS = 30


def as_lams(lams: Any) -> Tensor:
    """A user's grid, as a float64 vector."""
    values = torch.atleast_1d(as_tensor("lams", lams)).double().cpu()
    if values.ndim != 1 or not len(values):
        raise ValueError(f"lams must be a list of numbers, got shape {tuple(values.shape)}.")
    if values.min() < 0:
        raise ValueError(f"lams must not be negative, got {values.min().item():g}.")
    return values


class Grid:
    """A geometric grid from the λ at which nearest rows begin to fuse to that at which all have.

    λ has different units in different penalties, so both ends are found by asking the penalty
    how hard it pulls.
    """

    def __init__(self, problem: Problem, start: State, count: int) -> None:
        self.problem, self.scale, self.count = problem, start.scale, count
        self.rows = start.theta.flatten(1).double()
        steep = shape_of(problem.fusion._at(1.0)).steep
        self.break_even = BreakEven(problem, "fusion", start) if steep else None
        self.reaches_all = True
        self.degree = problem.graph.degree().mean().item()
        self.force = start.scale.force * start.scale.eta / start.scale.theta  # on a row of Θ
        self.force *= problem.n / problem.n_units

    def values(self) -> Iterator[float]:
        """The grid, then ever larger steps in case its top has not fused everything."""
        if not self.problem.graph.n_edges:
            yield 1.0
            return
        top = self._top()
        if self.problem.loss._is_smooth(self.problem.y):
            bottom = min(self._first_fusions(), top / 100)
        else:
            bottom = min(self._first_movement(), top / 4)
        ratio = (top / bottom) ** (1 / (self.count - 1))
        yield from (bottom * ratio**k for k in range(self.count))
        for _ in range(_EXTRA_STEPS if self.reaches_all else 0):
            top, ratio = top * ratio, min(1.03 * ratio**1.15, 4.0)
            yield top

    def _first_fusions(self) -> float:
        """Where one edge closes a quarter of the typical gap between nearest rows."""
        gaps, unit = self._sampled_distances(), self.scale.theta
        gap = min(torch.where(gaps > 1e-9 * unit, gaps, math.inf).amin(1).median().item(), unit)
        weight = self.degree * self.problem.n_units / (2 * self.problem.graph.n_edges)
        return self._pulling(self.force * gap / unit / 4 / weight, gaps.new_tensor([gap / 8]))

    def _first_movement(self) -> float:
        """Where all its edges together could pull a typical row off the loss's kink."""
        graph = self.problem.graph
        if isinstance(graph, graphs.Complete):
            distances = self._sampled_distances().ravel()
        else:
            distances = norm(graph(self.rows)).ravel()
        return self._pulling(self.force / self.degree, distances[:: len(distances) // 4999 + 1])

    def _top(self) -> float:
        """Where the edges can hold even the farthest row at the centre."""
        problem = self.problem
        far = norm(self.rows - median_along(self.rows)).max().clamp_min(self.scale.theta)
        needed = 2 * self.force / self.degree
        if not isinstance(problem.graph, graphs.Complete):  # fewer edges cross a cut
            needed *= problem.n_units / math.sqrt(2 * problem.graph.n_edges)
        return self._pulling(needed, far[None])

    def _sampled_distances(self) -> Tensor:
        """From a few rows, spread over the data, to all the rows."""
        sample = self.rows[self.rows[:, 0].argsort()[:: max(1, len(self.rows) // 16)]]
        return torch.stack([norm(self.rows - row)[:, 0] for row in sample])

    def _pulling(self, force: float, distances: Tensor) -> float:
        """The smallest λ whose mean pull over `distances` is `force`, to within a few percent."""
        low, high = math.log(1e-30), math.log(1e30)
        distances = distances.to(self.problem.fusion.lam.device)  # where no step has to wait
        if self._pull(math.exp(high), distances) < force:
            if not distances.any():
                raise ValueError(f"No λ makes {self.problem.fusion} fuse rows. Pass lams.")
            # λ does not extend the reach of a truncated penalty, so fuse all that it can reach.
            self.reaches_all = False
            return self._pulling(force * self.problem.n_units, distances.new_zeros(1))
        for _ in range(12):
            middle = (low + high) / 2
            enough = self._pull(math.exp(middle), distances) >= force
            low, high = (low, middle) if enough else (middle, high)
        return math.exp(high)

    def _pull(self, lam: float, distances: Tensor) -> float:
        penalty = self.problem.fusion._at(lam)
        if self.break_even is not None:  # what `Continuation` makes of it
            penalty = Chord(penalty, self.break_even.radius(penalty))
        return penalty.slope(distances).mean().item()
