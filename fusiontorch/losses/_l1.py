import math

import torch
from torch import Tensor

from fusiontorch.losses._base import Clip
from fusiontorch.losses._radial import RadialLoss


class L1(RadialLoss):
    """‖y − η‖₂: the absolute residual, which fits medians.

    Examples:
        >>> L1()(torch.zeros(1, 2), torch.tensor([[3.0, 4.0]]))
        tensor([5.])
    """

    convex = True
    smooth = False

    def _value(self, t: Tensor) -> Tensor:
        return t

    def _weight(self, t: Tensor) -> Tensor:
        return 1 / t.clamp_min(torch.finfo(t.dtype).tiny ** 0.5)

    def _shrink(self, t: Tensor, step: Tensor) -> Tensor:
        return (t - step).clamp_min(0)

    def _clip(self) -> Clip:
        return Clip(math.inf, -1.0, 1.0)
