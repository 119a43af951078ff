"""The loss as a `Term`."""

import math

import numpy as np
import torch

from fusiontorch.losses._base import Clip, Loss
from fusiontorch.losses._glm import GLMLoss
from fusiontorch.splitting._working_set.profile import Profile
from fusiontorch.splitting._working_set.terms import Springs, to_zero


class ClippedLoss(Springs):
    """A loss with a `Clip`, as springs on η − y. A quantile loss adds a straight line to them."""

    def __init__(self, clip: Clip, weight: np.ndarray, q: int) -> None:
        limit, width = (clip.high - clip.low) / 2, q if clip.radial else 1
        pieces, self.knot = [[0.0, 0.0, limit, 0.0]], 0.0
        if clip.stiffness < math.inf:
            self.knot = knot = limit / clip.stiffness
            pieces = [[0.0, 0.0, 0.0, clip.stiffness / 2], [knot, -limit * knot / 2, limit, 0.0]]
        table = np.array(pieces if limit < math.inf else pieces[:1])
        super().__init__(to_zero(weight.repeat(q // width), width), Profile(table), 0.0)
        self.q, self.lean = q, clip.high / limit - 1 if limit < math.inf else 0.0
        self.tilt = self.lean * limit * weight[:, None] if self.lean else None

    def evaluate(self, points: np.ndarray, exactly: bool = False) -> float:
        if self.tilt is None:
            return super().evaluate(points, exactly)
        # A rounded kink is moved, so that a perfect fit still feels no force.
        move = self.lean * (self.knot or (0.0 if exactly else self.radius))
        cost = super().evaluate(points + move, exactly)
        return cost - float((self.tilt * (points + move / 2)).sum())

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
