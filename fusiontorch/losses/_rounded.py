"""A stand-in for the L1 and quantile losses, whose fits do not pass exactly through rows."""

import math

import torch
from torch import Tensor

from fusiontorch.losses._base import Clip, Loss


class Rounded(Loss):
    """A loss of one response, with a parabola in place of its kink for residuals within `width`."""

    convex = True
    smooth = True

    def __init__(self, kinked: Loss, width: float) -> None:
        super().__init__()
        clip = kinked._clip()
        assert clip is not None
        assert clip.stiffness == math.inf
        self.clip = clip._replace(stiffness=max(clip.high, -clip.low) / width)

    def forward(self, eta: Tensor, y: Tensor) -> Tensor:
        force = -self.gradient(eta, y)
        return (force * (y - eta - 0.5 * force / self.clip.stiffness)).sum(-1)

    def gradient(self, eta: Tensor, y: Tensor) -> Tensor:
        return -torch.clamp(self.clip.stiffness * (y - eta), self.clip.low, self.clip.high)

    def _best_fit(self, y: Tensor) -> Tensor:
        return y

    def _clip(self) -> Clip:
        return self.clip
