"""A least-squares problem with L1 fusion, on its rows or on groups of them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fusiontorch._kernels import contracted, flows
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._problem import Problem
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._base import affordable

_LIGHTEST = 0.1  # of the mean curvature: what a row without weight is taken to have


class Regression:
    """The loss in coordinates where the pooled fit is zero and x is orthonormal.

    What z explains of x is taken out, as in ADMM. With u for the kernel's Θ and v for its B,
    B = pooled B + unmix·v, and Θ = pooled Θ + u − overlap·v.
    """

    def __init__(self, problem: Problem) -> None:
        root = np.sqrt(to_array(problem.sample_weight.double()))[:, None]
        y, x, z = (
            root * to_array(v.double()) for v in (problem._target, problem.common, problem.varying)
        )
        self.centre, overlap = np.split(_least_squares(z, np.column_stack([y, x])), [problem.q], 1)
        x, y = x - z @ overlap, y - z @ self.centre
        x, triangle = np.linalg.qr(x)
        self.unmix = np.linalg.inv(triangle)
        self.overlap, self.pooled = overlap @ self.unmix, x.T @ y
        y -= x @ self.pooled
        self.blocks = z[:, :, None] * np.column_stack([z, x, y])[:, None, :]  # (n, d, d + p + q)
        self.q, self.constant = problem.q, 0.5 * float(np.square(y).sum())
        curvatures = np.square(z).sum(1)
        self.lightest = _LIGHTEST * curvatures.mean()
        self.is_round = problem.d == 1 and not problem.p and curvatures.min() > 0

    def loss(self, blocks: np.ndarray) -> contracted.Loss:
        """The kernel's view of the rows' blocks, or of their sums over groups."""
        own = blocks[:, :, : blocks.shape[1]]
        bound = own[:, 0, 0] if self.is_round else np.linalg.norm(own, axis=(1, 2)) + self.lightest
        return contracted.Loss(blocks, 1 / bound, self.q, self.constant, bool(self.is_round))

    def standard(self, theta: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The kernel's Θ (nodes, d·q), from Θ (nodes, d, q) and B."""
        shift = self.overlap @ np.linalg.solve(self.unmix, beta) - self.centre
        return (theta + shift).reshape(len(theta), -1)

    def restored(self, level: "Level") -> tuple[np.ndarray, np.ndarray]:
        """Each node's Θ (nodes, d, q), and B."""
        beta = self.pooled + contracted.common_part(level.loss, level.theta)
        theta = level.theta.reshape(-1, *self.centre.shape) + (self.centre - self.overlap @ beta)
        return theta, self.unmix @ beta


@dataclass
class Level:
    """Nodes with their loss, the flows between them, and the best point so far."""

    loss: contracted.Loss
    network: flows.Network
    theta: np.ndarray  # (nodes, d·q)
    labels: np.ndarray  # (nodes,): which of them have fused at that point
    objective: float = math.nan

    @property
    def has_fused(self) -> bool:
        """Whether any nodes share a label. Labels count up in order of first appearance."""
        return self.labels[-1] + 1 < len(self.labels)

    def descend(self, lam: float, closest: float, rounds: int, tol: float) -> tuple[int, float]:
        """Returns the rounds taken and the relative gap."""
        work = contracted.SWEEPS_PER_ROUND * (self.network.flow.size + self.theta.size)
        rounds = affordable(rounds, 20 * work)
        count, gap, self.objective, self.theta, self.labels = contracted.descend(
            self.loss, self.network, lam, self.theta, self.labels, closest, rounds, tol
        )
        return count, gap

    def split(self, lam: float) -> None:
        """Cut the groups wherever only full edges hold them together."""
        self.labels = flows.held(self.network, lam, self.labels)

    def contracted(self, regression: Regression) -> tuple[Self, np.ndarray]:
        """With a node for each group, and where each edge went."""
        count = int(self.labels.max()) + 1
        network, into = flows.contracted(self.network, self.labels, count)
        theta = np.empty((count, self.theta.shape[1]))
        theta[self.labels] = self.theta
        loss = regression.loss(summed(self.loss.blocks, self.labels, count))
        return type(self)(loss, network, theta, np.arange(count), self.objective), into


def summed(blocks: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """The blocks of each group, added up."""
    columns = [np.bincount(labels, column, count) for column in blocks.reshape(len(blocks), -1).T]
    return np.column_stack(columns).reshape(count, *blocks.shape[1:])


def edge_weights(problem: Problem) -> np.ndarray:
    """Each edge's capacity at λ = 1."""
    weights, fusion = problem.graph.weights.double(), problem.fusion
    return to_array(weights * fusion.slopes[:, 0] if isinstance(fusion, Tangent) else weights)


def _least_squares(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    units = np.linalg.norm(design, axis=0) + 1e-300
    return np.linalg.lstsq(design / units, targets)[0] / units[:, None]
