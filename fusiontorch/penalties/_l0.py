from fusiontorch.penalties._base import Penalty, Piece


class L0(Penalty):
    """λ·1[t ≠ 0]: a fixed price for every difference, however large.

    Examples:
        >>> import torch
        >>> L0(lam=2.0, grouping="component").prox(torch.tensor([1.5, 2.5]), step=1.0)
        tensor([0.0000, 2.5000])
    """

    def pieces(self) -> list[Piece]:
        return [Piece(0.0, constant=self.lam)]
