"""Solvers for H = blockdiag(a_i·z_i z_iᵀ) + ρ·L ⊗ I_d, where L is the graph's Laplacian.

A unit's block is the sum over its rows. Each solver takes and returns (n, d, r) in float64. H is
singular where the data leave Θ undetermined, so each adds a small ridge. ADMM solves for
increments, so the ridge does not move its answer.
"""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from fusiontorch import graphs
from fusiontorch._kernels.admm import RowFactor
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._solve.problem import Problem
from fusiontorch._support.memory import available_bytes
from fusiontorch._support.order import median_along
from fusiontorch.graphs._shard import Shard

_DENSE_ALWAYS = 200  # unknowns below which a dense inverse beats any sparse factorisation
_DENSE_ON_DEVICE = 4096
DENSE_BYTES = 56  # for each entry, while a new inverse is made beside the old
JACOBI_SWEEPS = 12
_DENSE_SHARE = 0.1  # of all pairs, above which a sparse factor would fill in anyway


def row_solver(problem: Problem, z: Tensor, a: Tensor, rho: float, ridge: float) -> "RowSolver":
    """The fastest solver for the problem's graph, given z (rows, d) and a (rows,)."""
    graph = problem.graph
    link = graph.link if isinstance(graph, Shard) else None
    link = graph.weight.item() if isinstance(graph, graphs.Complete) else link
    if link is not None and problem.units is None:
        return Woodbury(z, a, rho * link)
    blocks = problem._unit_sums(a[:, None, None] * z[:, :, None] * z[:, None, :])  # (n, d, d)
    if link is not None:
        return BlockWoodbury(blocks, rho * link)
    n, d, _ = blocks.shape
    diagonal = blocks.diagonal(dim1=1, dim2=2)
    diagonal += rho * graph.degree().double()[:, None]
    diagonal += ridge * (diagonal + 1e-3 * median_along(diagonal)) + 1e-150
    links = rho * graph.weights.double()
    on_device = z.device.type != "cpu"  # a sparse factor would live on the host
    nearly_complete = graph.n_edges >= _DENSE_SHARE * n * n / 2
    if graph._is_shared or (on_device and not inverts_densely(n * d, nearly_complete, z.device)):
        return Jacobi(blocks, graph, links)
    if on_device or n * d <= _DENSE_ALWAYS or nearly_complete:
        return DenseInverse(blocks, graph.edges, links)
    return SparseFactor(blocks, graph.edges, links)


def inverts_densely(size: int, nearly_complete: bool, device: torch.device) -> bool:
    """Whether a GPU should invert a system of that size. Jacobi sweeps crawl on a dense graph."""
    if size <= _DENSE_ON_DEVICE or not nearly_complete:
        return size <= _DENSE_ON_DEVICE
    return DENSE_BYTES * size**2 < available_bytes(device) / 2


class Woodbury:
    """All pairs: L = nI − 11ᵀ makes H block diagonal plus rank d, which solves in O(n)."""

    def __init__(self, z: Tensor, a: Tensor, link: float) -> None:
        self.total = link * len(z)
        self.z = z[:, :, None]
        # Block i inverts to (I − b_i·z_i z_iᵀ) / total.
        self.bz = (a / (self.total + a * z.square().sum(1)))[:, None, None] * self.z
        self.capacitance = balanced_inverse(self.bz[:, :, 0].T @ z, ridge=1e-14)

    def __call__(self, g: Tensor) -> Tensor:
        common = self.capacitance @ self._through_blocks(g).sum(0)
        return self._through_blocks(g + common) / self.total

    @cached_property
    def inverses(self) -> Tensor:
        """Of the blocks, (n, d, d)."""
        identity = torch.eye(self.z.shape[1], dtype=self.z.dtype, device=self.z.device)
        return torch.baddbmm(identity, self.bz, self.z.mT, alpha=-1) / self.total

    @property
    def compiled(self) -> RowFactor:
        return RowFactor(self.total, to_array(self.bz[:, :, 0]), to_array(self.capacitance))

    def _through_blocks(self, g: Tensor) -> Tensor:
        return g - self.bz * (self.z * g).sum(1, keepdim=True)


class BlockWoodbury:
    """All pairs of units, whose blocks (n, d, d) have no closed inverse as a lone row's has."""

    def __init__(self, blocks: Tensor, link: float) -> None:
        identity = torch.eye(blocks.shape[1], dtype=blocks.dtype, device=blocks.device)
        self.total = link * len(blocks)
        self.inverses = torch.linalg.inv_ex(blocks + self.total * identity).inverse
        self.capacitance = balanced_inverse((self.inverses @ blocks).sum(0), ridge=1e-14)

    def __call__(self, g: Tensor) -> Tensor:
        common = self.total * self.capacitance @ (self.inverses @ g).sum(0)
        return self.inverses @ (g + common)

    @property
    def compiled(self) -> RowFactor:
        raise TypeError("The compiled loop has no units.")


class DenseInverse:
    """Small or nearly complete graphs: one matrix product per solve."""

    def __init__(self, blocks: Tensor, edges: Tensor, links: Tensor) -> None:
        n, d, _ = blocks.shape
        matrix, (heads, tails) = blocks.new_zeros(n, d, n, d), edges.unbind(1)
        between = matrix.diagonal(dim1=1, dim2=3)
        between[heads, tails] = between[tails, heads] = -links[:, None]
        matrix.diagonal(dim1=0, dim2=2).copy_(blocks.permute(1, 2, 0))
        self.inverse = balanced_inverse(matrix.view(n * d, n * d))

    def __call__(self, g: Tensor) -> Tensor:
        return (self.inverse @ g.flatten(0, 1)).reshape(g.shape)

    @property
    def compiled(self) -> RowFactor:
        return RowFactor(inverse=to_array(self.inverse.T))  # symmetric, and stored by columns


class SparseFactor:
    """Sparse graphs: factorise once, and substitute at each iteration."""

    def __init__(self, blocks: Tensor, edges: Tensor, links: Tensor) -> None:
        n, d, _ = blocks.shape
        upper = sparse.coo_array((links.numpy(force=True), edges.numpy(force=True).T), (n, n))
        diagonal = sparse.bsr_array((blocks.numpy(force=True), np.arange(n), np.arange(n + 1)))
        matrix = diagonal.tocsc() - sparse.kron(upper + upper.T, sparse.eye_array(d), "csc")
        self.factor = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )

    def __call__(self, g: Tensor) -> Tensor:
        solved = self.factor.solve(g.flatten(0, 1).numpy(force=True))
        return torch.from_numpy(solved).to(g.device).reshape(g.shape)

    @cached_property
    def compiled(self) -> RowFactor:
        lower = self.factor.L
        lower.setdiag(0)
        lower.eliminate_zeros()
        return RowFactor(
            permutation=self.factor.perm_c.astype(np.uint32),
            pivots=self.factor.U.diagonal(),
            starts=lower.indptr.astype(np.int64),
            rows=lower.indices.astype(np.uint32),
            values=lower.data,
        )


class Jacobi:
    """Large or shared sparse graphs: a fixed number of block Jacobi sweeps, which never wait.

    The blocks are made to dominate H. The result is then the exact inverse of a matrix above H,
    which costs ADMM iterations but not its convergence; conjugate gradients would not promise that.
    """

    def __init__(self, blocks: Tensor, graph: graphs.Graph, links: Tensor) -> None:
        self.sources, self.targets = torch.cat([graph.edges, graph.edges.flip(1)]).T
        self.graph, self.links = graph, links.repeat(2)[:, None, None]
        self.degree = self._gathered(blocks.new_ones(len(blocks), 1, 1))
        identity = torch.eye(blocks.shape[1], dtype=blocks.dtype, device=blocks.device)
        self.inverses = torch.linalg.inv_ex(blocks + self.degree * identity).inverse

    def __call__(self, g: Tensor) -> Tensor:
        x = self.inverses @ g
        for _ in range(JACOBI_SWEEPS):
            x = self.inverses @ (torch.addcmul(g, self.degree, x) + self._gathered(x))
        return x

    @cached_property
    def neighbours(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where each row's list begins, (n + 1,); and the lists' rows and links."""
        targets, order = self.targets.sort(stable=True)
        starts = torch.searchsorted(targets, torch.arange(self.graph.n + 1, device=order.device))
        return starts, self.sources[order], self.links[order]

    def _gathered(self, x: Tensor) -> Tensor:
        """The weighted sum over each row's neighbours."""
        own = torch.zeros_like(x).index_add_(0, self.targets, self.links * x[self.sources])
        return self.graph._sum(own)

    @property
    def compiled(self) -> RowFactor:
        raise TypeError("The compiled loop runs on the CPU, which factorises instead.")


RowSolver = Woodbury | BlockWoodbury | DenseInverse | SparseFactor | Jacobi


def balanced_inverse(matrix: Tensor, ridge: float = 0.0) -> Tensor:
    """The inverse of a positive definite matrix, with `ridge` relative to its diagonal."""
    units = matrix.diagonal().clamp_min(1e-300).rsqrt()
    balanced = matrix * (units := units.outer(units))
    balanced.diagonal().fill_(1 + ridge)
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(balanced).L).mul_(units)
