from typing import ClassVar

import torch
from torch import Tensor

from fusiontorch._support.operator import POSITIVE, Interval, overrides
from fusiontorch.penalties._base import GroupingName, Penalty


class Log(Penalty):
    """λ·log(1 + t/ε): close to L1 below ε, and ever flatter beyond.

    Examples:
        >>> Log(lam=3.0, eps=1.0).prox(torch.tensor([[1.0], [3.0]]), step=1.0).ravel()
        tensor([0., 2.])
    """

    limits: ClassVar[dict[str, Interval]] = {"eps": POSITIVE}
    eps: Tensor

    def __init__(
        self, lam: float | Tensor, eps: float | Tensor, grouping: GroupingName = "group"
    ) -> None:
        super().__init__(lam, grouping)
        self.eps = eps  # type: ignore[assignment]

    def profile(self, t: Tensor) -> Tensor:
        return self.lam * (t / self.eps).log1p()

    def _prox_radius(self, radius: Tensor, step: Tensor) -> Tensor:
        if overrides(self, "profile", than="_prox_radius"):
            return super()._prox_radius(radius, step)
        # The one local minimum above zero is the larger root of (t − radius)(t + ε) + step·λ.
        pull, middle = step * self.lam, (radius - self.eps) / 2
        discriminant = ((radius + self.eps) / 2).square() - pull
        real = discriminant > 0
        larger = middle.abs() + torch.where(real, discriminant, 1.0).sqrt()
        t = torch.where(middle >= 0, larger, (radius * self.eps - pull) / larger).clamp_min(0)
        return torch.where(real & (t * (t / 2 - radius) + step * self.profile(t) < 0), t, 0.0)
