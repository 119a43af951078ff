from typing import ClassVar

from torch import Tensor

from fusiontorch._support.operator import POSITIVE, Interval
from fusiontorch.penalties._base import GroupingName, Penalty, Piece


class TruncatedL1(Penalty):
    """λ·min(t, τ). Groups further apart than τ never attract each other, whatever λ.

    Examples:
        >>> import torch
        >>> TruncatedL1(lam=1.0, tau=2.0).prox(torch.tensor([[2.0], [3.0]]), step=1.0).ravel()
        tensor([1., 3.])
    """

    limits: ClassVar[dict[str, Interval]] = {"tau": POSITIVE}
    tau: Tensor

    def __init__(
        self, lam: float | Tensor, tau: float | Tensor, grouping: GroupingName = "group"
    ) -> None:
        super().__init__(lam, grouping)
        self.tau = tau  # type: ignore[assignment]

    def pieces(self) -> list[Piece]:
        return [Piece(0.0, linear=self.lam), Piece(self.tau, constant=self.lam * self.tau)]
