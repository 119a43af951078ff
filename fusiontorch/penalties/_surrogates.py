"""The simpler penalties that schemes put in place of a hard one."""

import torch
from torch import Tensor

from fusiontorch._kernels import reference
from fusiontorch._support.checks import as_step
from fusiontorch.penalties._base import GroupingName, Penalty, Piece


class Tangent(Penalty):
    """L1 with its own slope for each row, (rows, 1), or for each entry, (rows, k)."""

    slopes: Tensor

    def __init__(self, slopes: Tensor, grouping: GroupingName) -> None:
        super().__init__(1.0, grouping)
        self.register_buffer("slopes", slopes)

    def forward(self, x: Tensor) -> Tensor:
        return (self.slopes * self._radius(x)).sum(-1)

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        radius = self._radius(x)
        return reference.rescale(x, radius, (radius - as_step(step, x) * self.slopes).clamp_min(0))


class Chord(Penalty):
    """`original` beyond `radius`, and a straight line from zero up to there."""

    def __init__(self, original: Penalty, radius: float) -> None:
        super().__init__(original.lam.detach(), original.grouping)
        self.original, self.radius = original, radius
        base, top = original.profile(self.lam.new_tensor([0.0, radius])).tolist()
        self.base, self.rise = base, (top - base) / radius

    def pieces(self) -> list[Piece] | None:
        table = self.original._table()
        if table is None:
            return None
        rows = table.tolist()
        within = sum(row[0] <= self.radius for row in rows) - 1
        beyond = [Piece(self.radius, *rows[within][1:]), *(Piece(*r) for r in rows[within + 1 :])]
        return [Piece(0.0, linear=self.rise), *beyond]

    def profile(self, t: Tensor) -> Tensor:
        outer = self.original.profile(t.clamp_min(self.radius)) - self.base
        return torch.where(t < self.radius, self.rise * t, outer)
