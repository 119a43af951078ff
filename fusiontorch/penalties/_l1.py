from fusiontorch.penalties._base import Penalty, Piece


class L1(Penalty, _plain_arithmetic=True):
    """λ·t: convex, so the solution is unique, but it also shrinks the gaps between groups.

    Examples:
        >>> import torch
        >>> L1(lam=2.5).prox(torch.tensor([3.0, 4.0]), step=1.0)
        tensor([1.5000, 2.0000])
    """

    def pieces(self) -> list[Piece]:
        return [Piece(0.0, linear=self.lam)]
