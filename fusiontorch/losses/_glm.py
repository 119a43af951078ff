"""Negative log-likelihoods of exponential families, summed over the responses."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from fusiontorch._support.messages import message
from fusiontorch.losses._base import Loss


class GLMLoss(Loss):
    """A smooth convex loss whose response has a restricted range."""

    convex = True
    smooth = True
    support: ClassVar[str]  # the range of y in words, and what to do about other values

    def _supported(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def weight(self, eta: Tensor, y: Tensor) -> Tensor:
        return self._curvature(eta, y).amax(-1)

    def check_response(self, y: Tensor) -> None:
        bad = (~self._supported(y)).nonzero()
        if len(bad):
            row, column = bad[0].tolist()
            place = "<row> {row}" + (f", column {column}," if y.shape[1] > 1 else "")
            text = (
                f"<y> is outside the support of {type(self).__name__}: {place} has {{value:g}}. "
                f"It must be {self.support}."
            )
            raise ValueError(message("support", text, row=row, value=y[row, column].item()))


def bounded_exp(x: Tensor) -> Tensor:
    """exp(x), continued along its tangent where it is about to overflow. It stays convex."""
    limit = math.log(torch.finfo(x.dtype).max) - 25
    return x.clamp_max(limit).exp() * (1 + (x - limit).clamp_min(0))


def solve_exp(total: Tensor, factor: Tensor) -> Tensor:
    """The u with u + factor·exp(u) = total, for factor ≥ 0, without overflow."""
    shift = factor.clamp_min(torch.finfo(total.dtype).tiny).log()
    level = total + shift  # w = u + shift solves w + exp(w) = level
    w = torch.where(level < 1, level, level.clamp_min(1).log())
    for _ in range(6):  # from this start, Newton's method falls monotonically to the last digit
        grown = w.exp()
        w = w - (w + grown - level) / (1 + grown)
    return torch.where(w < 0, total - w.exp(), w - shift)  # whichever does not cancel
