"""The kernels in plain torch: differentiable, for any device, and the truth for the others."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from fusiontorch._kernels.pieces import START

BLOCK_EDGES = 1 << 16  # bounds the temporaries, which a numerical prox multiplies by its grid

# (radii, which edges they are) -> the radii after the prox
Shrink = Callable[[Tensor, slice], Tensor]


def norm(x: Tensor, dim: int = -1) -> Tensor:
    """The Euclidean norm along `dim`, which is kept. Its gradient at zero is zero."""
    return x.abs() if x.shape[dim] == 1 else torch.linalg.vector_norm(x, dim=dim, keepdim=True)


def rescale(x: Tensor, radius: Tensor, new_radius: Tensor) -> Tensor:
    """`x`, whose norm is `radius`, stretched to `new_radius`."""
    return x * (new_radius / torch.where(radius > 0, radius, 1.0))


def piece_at(table: Tensor, t: Tensor) -> tuple[Tensor, ...]:
    """The constant, linear and quadratic coefficients in force just above each t."""
    index = torch.bucketize(t.detach().contiguous(), table[1:, START].contiguous(), right=True)
    return table[index].unbind(-1)[1:]


def prox_radius(table: Tensor, radius: Tensor, step: Tensor | float) -> Tensor:
    """`pieces.prox_radius` on tensors."""
    best, least = torch.zeros_like(radius), torch.zeros_like(radius)
    passed_previous = torch.zeros_like(radius, dtype=torch.bool)
    for k, (low, constant, linear, quadratic) in enumerate(table):
        high = table[k + 1, START] if k + 1 < len(table) else math.inf
        curvature = 1 + 2 * step * quadratic
        pull = radius - step * linear
        passed = pull >= curvature * high
        convex = curvature > 0
        inside = convex & ~passed & (pull > curvature * low)
        t = torch.where(inside, pull / torch.where(convex, curvature, 1.0), low)
        cost = t * (0.5 * curvature * t - pull) + step * constant
        better = (inside | (passed_previous & ~(convex & passed))) & (cost < least)
        best, least = torch.where(better, t, best), torch.where(better, cost, least)
        passed_previous = passed
    return best


def prox(x: Tensor, table: Tensor, step: Tensor) -> Tensor:
    """The group prox of each row of x (rows, k), with step (rows,)."""
    radius = norm(x)
    return rescale(x, radius, prox_radius(table, radius, step[:, None]))


def edge_blocks(
    n: int, edges: Tensor | None, device: torch.device
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """The edges a block at a time, as (positions, heads, tails). None stands for all pairs."""
    size = BLOCK_EDGES * (1 if device.type == "cpu" else 4)  # each block costs a GPU its launches
    if edges is not None:
        for first in range(0, len(edges), size):
            block = slice(first, first + size)
            yield block, edges[block, 0], edges[block, 1]
        return
    rows, first = max(1, size // n), 0
    for top in range(0, n - 1, rows):
        heads, tails = torch.triu_indices(min(rows, n - top), n - top, 1, device=device) + top
        yield slice(first, first + len(heads)), heads, tails
        first += len(heads)


def sweep(
    theta: Tensor, dual: Tensor, edges: Tensor | None, weights: Tensor | None, shrink: Shrink
) -> tuple[Tensor, Tensor]:
    """The fused edge sweep, for any radial prox. See `Sweep` for the contract."""
    scatter, worst = torch.zeros_like(theta), theta.new_zeros(())
    for block, heads, tails in edge_blocks(theta.shape[1], edges, theta.device):
        point = theta[:, heads] - theta[:, tails] + dual[:, block]  # (k, edges)
        radius = norm(point, dim=0)
        leftover = rescale(point, radius, radius - shrink(radius[0], block))
        worst = torch.maximum(worst, (leftover - dual[:, block]).abs().max())
        dual[:, block] = leftover
        flow = leftover if weights is None else leftover * weights[block]
        scatter.index_add_(1, heads, flow).index_add_(1, tails, flow, alpha=-1)
    return scatter, worst
