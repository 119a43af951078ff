"""The terms of the objective, with the forces and curvatures that a Newton step needs."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from fusiontorch._kernels import flows, springs
from fusiontorch._kernels.flows import FlowNetwork
from fusiontorch._support.threads import in_threads
from fusiontorch.splitting._working_set.profile import Profile

_WIDEST_BLOCK = 6  # columns, beyond which only the diagonal of a point's curvature is kept
_STRETCH = 1 << 18  # coordinates of gaps; on fewer, a thread would not pay
_NO_ENDS = np.empty(0, np.uint32)
_TINY = 1e-100


class ObjectiveTerm(Protocol):
    """A cost of some points (count, width). The other methods refer to the last ones evaluated."""

    def evaluate(self, points: np.ndarray, exactly: bool = False) -> float:
        """The cost; unless `exactly`, with its kinks rounded off."""

    def pull(self, force: np.ndarray, damping: float, noise: float) -> None:
        """Add the negative gradient to `force`, and model the Hessian."""

    def resist(self, move: np.ndarray, out: np.ndarray) -> None:
        """Add the model's Hessian times `move` to `out`."""

    def follow(self, move: np.ndarray) -> None:
        """Take note of the step that the model called for."""

    def blocks(self) -> np.ndarray:
        """Each point's own part of a convex Hessian, (count, width, width), or its diagonal."""


class _Stretch(NamedTuple):
    """Some consecutive springs, as the kernels take them."""

    heads: np.ndarray
    tails: np.ndarray
    flow: np.ndarray
    stiffness: springs.PerSpring
    weights: np.ndarray
    law: springs.PerSpring


class Springs:
    """Σ_e weight_e·profile(‖gap_e‖), as `_kernels.springs` defines it.

    Many springs are taken a stretch at a time, so that threads can share them and Ctrl-C is seen.
    The stretches depend on the problem alone, so any number of threads gives the same bits.
    """

    def __init__(self, network: FlowNetwork, profile: Profile, radius: float | np.ndarray) -> None:
        self.network, self.profile, self.radius = network, profile, radius
        (heads, tails, weights, flow), count = network, len(network.weights)
        self.width, self.unroll = flow.shape[1], springs.unrolled(flow.shape[1])
        self.law, self.stiffness = np.empty((4, count)), np.zeros((3, count))  # as in the kernels
        self.lengths, self.rounded, self.slopes, self.bends = self.law
        self.noise, self.linearised = 0.0, False
        size = max(count, 1)
        if len(heads) > _STRETCH // self.width:  # each stretch adds to its own copy of the forces
            size = max(_STRETCH // self.width, 4 * int(tails.max()))
        self.stretches = [
            _Stretch(
                heads[at],
                tails[at],
                flow[at],
                tuple(self.stiffness[:, at]),
                weights[at],
                tuple(self.law[:, at]),
            )
            for at in (slice(first, first + size) for first in range(0, count, size))
        ]

    @classmethod
    def anchored(
        cls, weights: np.ndarray, width: int, profile: Profile, radius: float | np.ndarray
    ) -> "Springs":
        """A spring from each point to zero."""
        return cls(to_zero(weights, width), profile, radius)

    @property
    def closed(self) -> np.ndarray:
        """Which springs are within the radius."""
        return self.lengths < self.rounded

    def evaluate(self, points: np.ndarray, exactly: bool = False) -> float:
        self.points = points.reshape(-1, self.width)

        def cost(part: _Stretch) -> float:
            lengths, rounded, slopes, bends = part.law
            costs = part.stiffness[1]  # which `pull` will fill again
            springs.measure(self.unroll, part.heads, part.tails, self.points, lengths)
            np.maximum(lengths, _TINY if exactly else self.radius, out=rounded)
            if self.linearised:
                np.multiply(slopes, rounded, out=costs)
            else:
                self.profile.look_up(rounded, costs, slopes, bends)
            return springs.total(part.weights, lengths, rounded, costs, slopes)

        return sum(self._each(cost), 0.0)

    def pull(self, force: np.ndarray, damping: float, noise: float) -> None:
        self.noise, radius = noise, self.radius if isinstance(self.radius, float) else 0.0
        self._add(springs.pull, (radius, damping, noise), force.reshape(-1, self.width))

    def resist(self, move: np.ndarray, out: np.ndarray) -> None:
        self._add(springs.resist, (move.reshape(-1, self.width),), out.reshape(-1, self.width))

    def follow(self, move: np.ndarray) -> None:
        others = self.noise, move.reshape(-1, self.width)
        list(self._each(lambda part: springs.follow(self.unroll, self.points, *part, *others)))

    def blocks(self) -> np.ndarray:
        out = np.zeros((len(self.points), self.width, block_columns(self.width)))
        self._add(springs.add_blocks, (), out)
        return out

    def blocks_of(self, edges: np.ndarray) -> np.ndarray:
        """As `blocks`, for each of these springs alone."""
        part = self.network.only(edges)
        stiffness, law = (tuple(values.take(edges, 1)) for values in (self.stiffness, self.law))
        alone = _Stretch(_NO_ENDS, _NO_ENDS, part.flow, stiffness, part.weights, law)
        out = np.zeros((len(edges), self.width, block_columns(self.width)))
        springs.add_blocks(self.unroll, self._gaps(part), *alone, out)
        return out

    def linearise(self, on: bool) -> None:
        """Replace a concave profile by its tangents at these points, or restore it."""
        if self.linearised and on:
            self.linearised = False
            self.evaluate(self.points)
        self.linearised = on and not self.profile.convex
        if self.linearised:
            self.bends[:] = 0.0

    def relieve(self, force: np.ndarray, edges: np.ndarray) -> None:
        """In `force`, replace these springs' pulls by their flows."""
        part = self.network.only(edges)
        part.flow[:] -= self._gaps(part) * (part.weights / self.rounded.take(edges))[:, None]
        flows.drain(part, self.slopes.take(edges), force.reshape(-1, self.width))

    def align(self) -> None:
        """Set the flows to the pulls at these points."""
        self.stiffness[0], self.noise = 0.0, 0.0
        self.follow(np.zeros_like(self.points))

    def _gaps(self, part: FlowNetwork) -> np.ndarray:
        return self.points.take(part.heads, axis=0) - self.points.take(part.tails, axis=0)

    def _each(self, work: Callable[[_Stretch], Any]) -> Iterable:
        return (in_threads if len(self.stretches) > 1 else map)(work, self.stretches)

    def _add(self, kernel: Callable, others: tuple, out: np.ndarray) -> None:
        """Run a kernel that adds to its last argument."""
        if len(self.stretches) == 1:
            kernel(self.unroll, self.points, *self.stretches[0], *others, out)
            return

        def own_share(part: _Stretch) -> np.ndarray:
            share = np.zeros(out.shape)
            kernel(self.unroll, self.points, *part, *others, share)
            return share

        for share in self._each(own_share):
            out += share


def block_columns(width: int) -> int:
    """The last axis of `Term.blocks`, for points of this width."""
    return width if width <= _WIDEST_BLOCK else 1


def to_zero(weights: np.ndarray, width: int) -> FlowNetwork:
    """Springs with no listed ends, each of which ties its own point to zero."""
    return FlowNetwork(_NO_ENDS, _NO_ENDS, weights, np.zeros((len(weights), width)))
