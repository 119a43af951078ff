"""What every graph offers."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from fusiontorch._kernels import fused_labels
from fusiontorch._kernels.reference import edge_blocks
from fusiontorch._support.checks import as_count
from fusiontorch._support.operator import Operator


class Graph(Operator):
    """Weighted edges between n rows. Calling it takes the difference along each edge.

    Attributes:
        n: the number of rows.
        n_edges: the number of edges, m.
        edges: (m, 2), with i < j in each row, sorted.
        weights: (m,), all positive.

    Examples:
        >>> import torch
        >>> from fusiontorch import graphs
        >>> graphs.Complete(3)(torch.tensor([[0.0], [1.0], [3.0]])).ravel()
        tensor([-1., -3., -2.])
    """

    edges: Tensor
    weights: Tensor
    _is_shared = False  # whether other processes hold some of the edges

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = as_count("n", n)

    @property
    def n_edges(self) -> int:
        """The number of edges."""
        return len(self.edges)

    def forward(self, theta: Tensor) -> Tensor:
        """Θ_i − Θ_j for each edge: (n, ...) in, (m, d·q) out."""
        if len(theta) != self.n:
            raise ValueError(f"theta has {len(theta)} rows but the graph has {self.n}.")
        rows, edges = theta.reshape(self.n, -1), self.edges.to(theta.device)
        return rows.index_select(0, edges[:, 0]) - rows.index_select(0, edges[:, 1])

    def adjoint(self, flow: Tensor) -> Tensor:
        """The transpose of `forward`, what flows out of each row: (m, k) in, (n, k) out."""
        heads, tails = self.edges.to(flow.device).T
        net = flow.new_zeros(self.n, flow.shape[1])
        return net.index_add(0, heads, flow).index_add(0, tails, flow, alpha=-1)

    def degree(self) -> Tensor:
        """The total weight at each row, (n,)."""
        ends = self.edges.T.reshape(-1)
        return self.weights.new_zeros(self.n).index_add(0, ends, self.weights.repeat(2))

    def extra_repr(self) -> str:
        return f"n={self.n}, n_edges={self.n_edges}"

    @property
    def _busiest(self) -> int:
        """The most edges that any process holds."""
        return self.n_edges

    def _sum(self, own: Tensor) -> Tensor:
        """The total over the processes that hold edges."""
        return own

    def _max(self, own: Tensor) -> Tensor:
        """The largest over those processes."""
        return own

    def _fused(self, points: np.ndarray, resolution: float) -> np.ndarray:
        """Label the rows (n, k) that are joined by edges whose ends agree to `resolution`."""
        edges = self._listed()[0]
        return fused_labels(points, None if edges is None else edges.numpy(force=True), resolution)

    def _listed(self) -> tuple[Tensor, Tensor] | tuple[None, None]:
        """The edges and weights for the kernels, which take None for all pairs."""
        return self.edges, self.weights

    def _differences(self, theta: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """`forward` a block of edges at a time, in bounded memory."""
        rows = theta.reshape(self.n, -1)
        for block, heads, tails in edge_blocks(self.n, self._listed()[0], theta.device):
            yield block, rows.index_select(0, heads) - rows.index_select(0, tails)
