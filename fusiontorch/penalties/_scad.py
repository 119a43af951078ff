from typing import ClassVar

from torch import Tensor

from fusiontorch._support.operator import Interval
from fusiontorch.penalties._base import GroupingName, Penalty, Piece


class SCAD(Penalty, _plain_arithmetic=True):
    """λt up to t = λ, bending to the constant (γ + 1)λ²/2 at t = γλ (Fan and Li, 2001).

    Groups further apart than γλ do not attract each other. γ > 2.

    Examples:
        >>> import torch
        >>> SCAD(lam=1.0).prox(torch.tensor([[0.5], [2.0], [4.0]]), step=1.0).ravel()
        tensor([0., 1., 4.])
    """

    limits: ClassVar[dict[str, Interval]] = {"gamma": Interval(2.0)}
    gamma: Tensor

    def __init__(
        self, lam: float | Tensor, gamma: float | Tensor = 3.7, grouping: GroupingName = "group"
    ) -> None:
        super().__init__(lam, grouping)
        self.gamma = gamma  # type: ignore[assignment]

    def pieces(self) -> list[Piece]:
        lam, gamma = self.lam, self.gamma
        bend, square = -0.5 / (gamma - 1), lam * lam
        return [
            Piece(0.0, linear=lam),
            Piece(lam, constant=bend * square, linear=-2 * bend * gamma * lam, quadratic=bend),
            Piece(gamma * lam, constant=0.5 * (gamma + 1) * square),
        ]
