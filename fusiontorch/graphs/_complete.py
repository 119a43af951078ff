from typing import ClassVar

import torch
from torch import Tensor

from fusiontorch._support.memory import require_room
from fusiontorch._support.operator import POSITIVE, Interval
from fusiontorch.graphs._base import Graph


class Complete(Graph):
    """All n(n − 1)/2 pairs, with one weight. The solvers never list them.

    ``Complete(n, weight=n)`` gives the scale of the papers whose loss is a mean.

    Examples:
        >>> Complete(1_000_000).n_edges
        499999500000
    """

    limits: ClassVar[dict[str, Interval]] = {"weight": POSITIVE}
    weight: Tensor

    def __init__(self, n: int, weight: float | Tensor = 1.0) -> None:
        super().__init__(n)
        self.weight = weight  # type: ignore[assignment]

    @property
    def n_edges(self) -> int:
        return self.n * (self.n - 1) // 2

    @property
    def edges(self) -> Tensor:  # type: ignore[override]
        require_room(self.n_edges, 16, self.weight.device)
        return torch.triu_indices(self.n, self.n, 1, device=self.weight.device).T

    @property
    def weights(self) -> Tensor:  # type: ignore[override]
        return self.weight.expand(self.n_edges)

    def degree(self) -> Tensor:
        return (self.weight * (self.n - 1)).expand(self.n)

    def extra_repr(self) -> str:
        return f"n={self.n}, {super(Graph, self).extra_repr()}"

    def _listed(self) -> tuple[None, None]:
        return None, None
