"""A penalty or a loss as a function of one length."""

import math

import numpy as np
import torch

from fusiontorch._kernels import springs
from fusiontorch._kernels.pieces import LINEAR
from fusiontorch.penalties import Penalty
from fusiontorch.penalties._shape import shape_of
from fusiontorch.penalties._surrogates import Tangent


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
        if not isinstance(self.source, np.ndarray):
            return self.source.profile(torch.from_numpy(np.array([length]))).item()
        out = np.empty((3, 1))
        self.look_up(np.array([length]), *out)
        return float(out[0, 0])

    @torch.no_grad()
    def _ask(self, penalty: Penalty, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The penalty's values and slopes, from one pass of autograd if that gives its slopes."""
        t = torch.from_numpy(lengths)
        if type(penalty).slope is not Penalty.slope:
            return penalty.profile(t).numpy(), penalty.slope(t).numpy()
        with torch.enable_grad():
            costs = penalty.profile(t.requires_grad_())
            if not costs.requires_grad:
                return costs.numpy(), np.zeros(len(t))
            (slopes,) = torch.autograd.grad(costs.sum(), t, materialize_grads=True)
        return costs.numpy(force=True), slopes.numpy()

    def look_up(
        self, lengths: np.ndarray, costs: np.ndarray, slopes: np.ndarray, bends: np.ndarray
    ) -> None:
        """Fill in the cost and its first two derivatives."""
        if isinstance(self.source, np.ndarray):
            springs.look_up(self.source, lengths, costs, slopes, bends)
        elif count := len(lengths):
            values, rises = self._ask(self.source, np.concatenate([lengths, lengths * (1 + 1e-5)]))
            costs[:], slopes[:] = values[:count], np.maximum(rises[:count], 0.0)
            bends[:] = (rises[count:] - rises[:count]) / (1e-5 * lengths)
