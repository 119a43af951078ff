from typing import ClassVar

from torch import Tensor

from fusiontorch._support.operator import Interval
from fusiontorch.penalties._base import GroupingName, Penalty, Piece


class MCP(Penalty, _plain_arithmetic=True):
    """λt − t²/(2γ) up to t = γλ, and γλ²/2 beyond: the minimax concave penalty (Zhang, 2010).

    Groups further apart than γλ do not attract each other. γ > 1.

    Examples:
        >>> import torch
        >>> MCP(lam=1.0).prox(torch.tensor([[0.5], [2.0], [4.0]]), step=1.0).ravel()
        tensor([0.0000, 1.5000, 4.0000])
    """

    limits: ClassVar[dict[str, Interval]] = {"gamma": Interval(1.0)}
    gamma: Tensor

    def __init__(
        self, lam: float | Tensor, gamma: float | Tensor = 3.0, grouping: GroupingName = "group"
    ) -> None:
        super().__init__(lam, grouping)
        self.gamma = gamma  # type: ignore[assignment]

    def pieces(self) -> list[Piece]:
        lam, gamma = self.lam, self.gamma
        return [
            Piece(0.0, linear=lam, quadratic=-0.5 / gamma),
            Piece(gamma * lam, constant=0.5 * gamma * lam * lam),
        ]
