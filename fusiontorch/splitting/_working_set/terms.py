"""The terms of the objective, with the forces and curvatures that a Newton step needs."""

import math
from typing import Protocol

import numpy as np
import torch

from fusiontorch._kernels import flows, springs
from fusiontorch._kernels.flows import Network
from fusiontorch._kernels.pieces import LINEAR
from fusiontorch.losses._base import Clip, Loss
from fusiontorch.losses._glm import GLMLoss
from fusiontorch.penalties import Penalty
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Tangent

_WIDEST_BLOCK = 6  # columns, beyond which only the diagonal of a point's curvature is kept
_AT_A_TIME = 1 << 18  # lengths that a user's profile is asked about, so that Ctrl-C is seen
_NO_ENDS = np.empty(0, np.uint32)
_TINY = 1e-100


class Profile:
    """The cost of a length: a table of quadratic pieces, or else a penalty to ask.

    Attributes:
        reach: the length from which the cost is constant.
        slope: the slope at zero.
    """

    def __init__(
        self, source: np.ndarray | Penalty, reach: float = math.inf, convex: bool = True
    ) -> None:
        self.source, self.reach, self.convex = source, reach, convex
        if isinstance(source, np.ndarray):
            self.slope = float(source[0, LINEAR])
        else:
            self.slope = source.slope(torch.zeros(1, dtype=torch.float64, device="cpu")).item()

    @classmethod
    def of(cls, penalty: Penalty) -> "Profile":
        """That of a penalty. A `Tangent`'s slopes go into the weights of its springs."""
        if isinstance(penalty, Tangent):
            return cls(np.array([[0.0, 0.0, 1.0, 0.0]]))
        shape = shape_of(penalty)
        return cls(penalty if shape.table is None else shape.table, shape.reach, shape.convex)

    def cost(self, length: float) -> float:
        """The cost of one length."""
        out = np.empty((3, 1))
        self.look_up(np.array([length]), *out)
        return float(out[0, 0])

    def look_up(
        self, lengths: np.ndarray, costs: np.ndarray, slopes: np.ndarray, bends: np.ndarray
    ) -> None:
        """Fill in the cost and its first two derivatives."""
        if isinstance(self.source, np.ndarray):
            springs.look_up(self.source, lengths, costs, slopes, bends)
            return
        for first in range(0, len(lengths), _AT_A_TIME):
            part = slice(first, first + _AT_A_TIME)
            t = torch.from_numpy(lengths[part])
            here, beyond = self.source.slope(torch.cat([t, t * (1 + 1e-5)])).numpy().reshape(2, -1)
            costs[part], slopes[part] = self.source.profile(t).numpy(), here.clip(0)
            bends[part] = (beyond - here) / (1e-5 * lengths[part] + _TINY)


class Term(Protocol):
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


class Springs:
    """Σ_e weight_e·profile(‖gap_e‖), as `_kernels.springs` defines it."""

    def __init__(self, network: Network, profile: Profile, radius: float | np.ndarray) -> None:
        self.network, self.profile, self.radius = network, profile, radius
        self.width = network.flow.shape[1]
        self.ends = springs.unrolled(self.width), network.heads, network.tails
        self.law = np.empty((4, len(network.weights)))  # as in `springs.pull`
        self.stiffness = np.zeros((3, len(network.weights)))
        self.noise, self.linearised = 0.0, False

    @classmethod
    def anchored(
        cls, weights: np.ndarray, width: int, profile: Profile, radius: float | np.ndarray = 0.0
    ) -> "Springs":
        """A spring from each point to zero."""
        flow = np.zeros((len(weights), width))
        return cls(Network(_NO_ENDS, _NO_ENDS, weights, flow), profile, radius)

    @property
    def closed(self) -> np.ndarray:
        """Which springs are within the radius."""
        return self.law[0] < self.law[1]

    @property
    def lengths(self) -> np.ndarray:
        """Each spring's length."""
        return self.law[0]

    @property
    def slopes(self) -> np.ndarray:
        """The profile's slope at each spring."""
        return self.law[2]

    def evaluate(self, points: np.ndarray, exactly: bool = False) -> float:
        self.points = points.reshape(-1, self.width)
        lengths, rounded, slopes, bends = self.law
        costs = self.stiffness[1]  # which `pull` will fill again
        springs.measure(*self.ends, self.points, lengths)
        np.maximum(lengths, _TINY if exactly else self.radius, out=rounded)
        if self.linearised:
            np.multiply(slopes, rounded, out=costs)
        else:
            self.profile.look_up(rounded, costs, slopes, bends)
        return springs.total(self.network.weights, lengths, rounded, costs, slopes)

    def pull(self, force: np.ndarray, damping: float, noise: float) -> None:
        self.noise = noise
        radius = self.radius if isinstance(self.radius, float) else 0.0
        springs.pull(*self._all(), radius, damping, noise, force.reshape(-1, self.width))

    def resist(self, move: np.ndarray, out: np.ndarray) -> None:
        shape = self.points.shape
        springs.resist(*self._all()[:-2], move.reshape(shape), out.reshape(shape))

    def follow(self, move: np.ndarray) -> None:
        springs.follow(*self._all(), self.noise, move.reshape(-1, self.width))

    def linearise(self, on: bool) -> None:
        """Replace a concave profile by its tangents at these points, or restore it."""
        self.linearised = False
        if not self.profile.convex:
            self.evaluate(self.points)
            self.linearised = on
            self.law[3] *= not on

    def relieve(self, force: np.ndarray, edges: np.ndarray) -> None:
        """In `force`, replace these springs' pulls by their flows."""
        part = self.network.only(edges)
        gaps = self.points.take(part.heads, axis=0) - self.points.take(part.tails, axis=0)
        part.flow[:] -= gaps * (part.weights / self.law[1].take(edges))[:, None]
        flows.drain(part, self.slopes.take(edges), force.reshape(-1, self.width))

    def align(self) -> None:
        """Set the flows to the pulls at these points."""
        self.stiffness[0], self.noise = 0.0, 0.0
        self.follow(np.zeros_like(self.points))

    def blocks(self) -> np.ndarray:
        out = np.zeros((len(self.points), self.width, block_columns(self.width)))
        springs.add_blocks(*self._all(), out)
        return out

    def blocks_of(self, edges: np.ndarray) -> np.ndarray:
        """As `blocks`, for each of these springs alone."""
        unroll, heads, tails = self.ends
        gaps = self.points.take(heads[edges], axis=0) - self.points.take(tails[edges], axis=0)
        out = np.zeros((len(edges), self.width, block_columns(self.width)))
        _, _, weights, flow = self.network
        own = (
            flow.take(edges, 0),
            self.stiffness.take(edges, 1),
            weights[edges],
            self.law.take(edges, 1),
        )
        springs.add_blocks(unroll, _NO_ENDS, _NO_ENDS, gaps, *own, out)
        return out

    def _all(self) -> tuple:
        _, _, weights, flow = self.network
        return *self.ends, self.points, flow, self.stiffness, weights, self.law


class ClippedLoss(Springs):
    """A loss with a `Clip`, as springs on η − y. A quantile loss adds a straight line to them."""

    def __init__(self, clip: Clip, weight: np.ndarray, q: int) -> None:
        limit, width = (clip.high - clip.low) / 2, q if clip.radial else 1
        pieces = [[0.0, 0.0, limit, 0.0]]
        if clip.stiffness < math.inf:
            knot = limit / clip.stiffness
            pieces = [[0.0, 0.0, 0.0, clip.stiffness / 2], [knot, -limit * knot / 2, limit, 0.0]]
        table = np.array(pieces if limit < math.inf else pieces[:1])
        weights = weight.repeat(q // width)
        network = Network(_NO_ENDS, _NO_ENDS, weights, np.zeros((len(weights), width)))
        super().__init__(network, Profile(table), _TINY)
        self.q, self.lean = q, clip.high / limit - 1 if limit < math.inf else 0.0
        self.tilt = self.lean * limit * weight[:, None] if self.lean else None

    def evaluate(self, points: np.ndarray, exactly: bool = False) -> float:
        if self.tilt is None:
            return super().evaluate(points, exactly)
        # The rounded kink is moved, so that a perfect fit still feels no force.
        moved = points if exactly else points + self.radius * self.lean
        return super().evaluate(moved, exactly) - float((self.tilt * points).sum())

    def pull(self, force: np.ndarray, damping: float, noise: float) -> None:
        super().pull(force, damping, noise)
        if self.tilt is not None:
            force += self.tilt

    def blocks(self) -> np.ndarray:
        blocks = super().blocks()
        return blocks.reshape(-1, self.q, blocks.shape[2])


class SmoothLoss:
    """Any other loss with a gradient, which torch evaluates."""

    def __init__(self, loss: Loss, y: np.ndarray, weight: np.ndarray, unit: float) -> None:
        self.loss, self.y, self.unit = loss, torch.from_numpy(y), unit
        self.counted, self.weight = weight > 0, weight[:, None]

    def evaluate(self, points: np.ndarray, exactly: bool = False) -> float:
        self.eta = torch.from_numpy(points)
        values = self.loss.forward(self.eta, self.y).numpy()
        return float(np.where(self.counted, values, 0.0) @ self.weight[:, 0])

    def pull(self, force: np.ndarray, damping: float, noise: float) -> None:
        gradient, curvature = self._derivatives()
        force -= self.weight * gradient
        # Where the loss is flat, this keeps a step within a few typical residuals.
        floor = damping * np.abs(gradient) / self.unit
        self.convex = self.weight * np.maximum(curvature, floor)
        self.curvature = self.convex + self.weight * np.minimum(curvature, 0.0)

    def resist(self, move: np.ndarray, out: np.ndarray) -> None:
        out += self.curvature * move

    def follow(self, move: np.ndarray) -> None:
        pass

    def blocks(self) -> np.ndarray:
        return self.convex[:, :, None]

    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and a diagonal that is at least the Hessian."""
        loss, eta, (n, q) = self.loss, self.eta, self.eta.shape
        if isinstance(loss, GLMLoss) and type(loss).gradient is not Loss.gradient:
            return loss.gradient(eta, self.y).numpy(), loss._curvature(eta, self.y).numpy()
        step = 1e-6 * self.unit
        nudged = eta.numpy() + step * np.eye(q + 1, q, -1)[:, None, :]
        gradients = loss.gradient(torch.from_numpy(nudged.reshape(-1, q)), self.y.repeat(q + 1, 1))
        here, *others = gradients.numpy().reshape(q + 1, n, q)
        hessians = (np.stack(others, axis=1) - here[:, None, :]) / step
        diagonal = hessians.diagonal(axis1=1, axis2=2)
        return here, diagonal + np.abs(hessians).sum(2) - np.abs(diagonal)


def block_columns(width: int) -> int:
    """The last axis of `Term.blocks`, for points of this width."""
    return width if width <= _WIDEST_BLOCK else 1
