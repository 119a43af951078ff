"""Effects in any family, integrated out by adaptive Gauss–Hermite quadrature."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np
from scipy import special

from fusiontorch._mixture.families.base import Family, Noise
from fusiontorch._mixture.families.unit_law import UnitLaw, log_volume, solved
from fusiontorch._tuning import HANDFUL, LONGEST_STEP, NODES

_AT_ONCE = 1 << 21  # entries of η over several nodes; beyond it the nodes take turns


class Quadrature(UnitLaw):
    """The nodes lie around each unit's likeliest effects. Each derivative is the mean of the
    family's own over them, weighted by their posterior.
    """

    @cached_property
    def effects(self) -> np.ndarray:
        return self._peak[0]

    @cached_property
    def root(self) -> np.ndarray:
        return self._peak[1]

    @cached_property
    def curvature(self) -> np.ndarray:
        return self._peak[2].curvature + 1e-300

    @cached_property
    def deviation(self) -> np.ndarray:
        return self._peak[2].deviation

    @cached_property
    def unit_log_density(self) -> np.ndarray:
        return self._posterior[1] + log_volume(self.root) + self.fixed * math.log(2 * math.pi) / 2

    @cached_property
    def slope(self) -> np.ndarray:
        return self._slopes[0]

    @cached_property
    def on_loadings(self) -> np.ndarray:
        return self._slopes[1:]

    @cached_property
    def on_scale(self) -> np.ndarray:
        return self._mean(lambda law, _: [law.on_scale])[0]

    @cached_property
    def on_shape(self) -> list[np.ndarray]:
        return list(self._mean(lambda law, _: law.on_shape))

    def noise_at(self, eta: np.ndarray, counts: np.ndarray, floor: np.ndarray, own: bool) -> Noise:
        """With the effects taken as known, which is good enough for a start."""
        return self._peak[2].noise_at(eta + self.shift, counts, floor, own)

    @cached_property
    def _peak(self) -> tuple[np.ndarray, np.ndarray, Family]:
        """By Fisher scoring. The nodes forgive an error of a tenth of a standard deviation."""
        effects = np.zeros(self.layout)
        farthest = np.abs(self.reach).max(-1, keepdims=True)
        for _ in range(2 * HANDFUL):
            law = self.given(self.eta + self.shift_by(effects))
            root = self.root_at(law.curvature)
            force = self.totals(self.reach * law.slope) - self.prior * effects
            step = solved(root, force)
            if not law.linear:
                step /= np.maximum((np.abs(step) * farthest).sum(0) / LONGEST_STEP, 1.0)
            effects = effects + step
            if not (step * force).sum(0).max() > 0.01:
                break
        return effects, root, law

    @cached_property
    def _nodes(self) -> np.ndarray:
        """(r, nodes, K, q, u)."""
        offsets = np.einsum("ab...,jb->aj...", self.root, _rule(len(self.root))[0])
        return self.effects[:, None] + offsets

    def _laws(self) -> Iterator[tuple[slice, Family]]:
        """Some nodes at a time, and the rows' law at them."""
        count, step = self._nodes.shape[1], max(1, _AT_ONCE // self.eta.size)
        if count <= step:
            yield slice(None), self._at_all_nodes
            return
        for some in (slice(first, first + step) for first in range(0, count, step)):
            yield some, self.given(self.eta + self.shift_by(self._nodes[:, some]))

    @cached_property
    def _at_all_nodes(self) -> Family:
        return self.given(self.eta + self.shift_by(self._nodes))

    @cached_property
    def _posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's weight, and the log of what they added up to."""
        logs = np.concatenate([self.totals(law.log_density) for _, law in self._laws()])
        logs -= (self.prior[:, None] * np.square(self._nodes)).sum(0) / 2
        logs += _rule(len(self.root))[1][:, None, None, None]
        top = logs.max(0)
        heights = np.exp(logs - top)
        return heights / heights.sum(0), top + np.log(heights.sum(0))

    @cached_property
    def _slopes(self) -> np.ndarray:
        for_rows = self.rows.for_rows
        return self._mean(lambda law, b: [law.slope, *(law.slope * for_rows(each) for each in b)])

    def _mean(self, values: Callable[[Family, np.ndarray], list[np.ndarray]]) -> np.ndarray:
        """The posterior mean of each array that follows from the rows' law and the effects."""
        total = np.zeros(())
        for some, law in self._laws():
            weight = self.rows.for_rows(self._posterior[0][some])
            total = total + np.array(
                [(weight * v).sum(0) for v in values(law, self._nodes[:, some])]
            )
        return total


@cache
def _rule(r: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (nodes, r) for a standard normal law, and the log of each weight over that density.

    Where a grid would be too large, there are two nodes on each axis.
    """
    if side := next((m for m in range(NODES, 1, -1) if m**r <= 3 * NODES), 0):
        points, weights = special.roots_hermitenorm(side)
        grid = np.array(list(itertools.product(range(side), repeat=r)), int)
        nodes, logs = points[grid], np.log(weights / weights.sum())[grid].sum(1)
    else:
        nodes, logs = math.sqrt(r) * np.vstack([np.eye(r), -np.eye(r)]), -math.log(2 * r)
    return nodes, logs + np.square(nodes).sum(1) / 2
