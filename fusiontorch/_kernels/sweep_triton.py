"""The batched prox and the fused edge sweeps for CUDA tensors, in Triton.

Every number comes in through a pointer, because Triton would round a Python float to float32.
Sums at the rows use atomic additions, so their last digits vary from run to run.
"""

# ruff: noqa: ANN001, ANN202  (Triton reads annotations, and accepts only its own)
# mypy: allow-untyped-defs, allow-incomplete-defs

from contextlib import AbstractContextManager, nullcontext

import torch
import triton
import triton.language as tl
from torch import Tensor

_TILE = 32  # rows on each side of an all-pairs tile
_BLOCK = 256  # rows or edges for one program


def prox(x: Tensor, table: Tensor, step: Tensor) -> Tensor:
    """The group prox of each row of x (rows, k), with step (rows,)."""
    x, (rows, k) = x.contiguous(), x.shape
    out = torch.empty_like(x)
    if out.numel():
        with _current(x):
            _prox[(triton.cdiv(rows, _BLOCK),)](
                x, table.contiguous(), step.contiguous(), out, rows, k, len(table), _BLOCK
            )
    return out


def sweep(
    theta: Tensor,
    dual: Tensor,
    edges: Tensor | None,
    weights: Tensor | None,
    rule: Tensor,
    n_segments: int,
) -> tuple[Tensor, Tensor]:
    """One pass over the edges; see `Sweep`.

    `rule` is the segments of the prox's leftover or, if `n_segments` is 0, its cap on each edge.
    """
    theta, (k, n), m = theta.contiguous(), theta.shape, dual.shape[1]
    scatter = torch.zeros_like(theta)
    with _current(theta):
        if edges is None or weights is None:
            side = triton.cdiv(n, _TILE)
            worsts = theta.new_zeros(side * side)
            _sweep_pairs[side, side](theta, dual, rule, scatter, worsts, n, m, k, n_segments, _TILE)
        else:
            worsts = theta.new_empty(triton.cdiv(m, _BLOCK))
            lists = edges.contiguous(), weights.contiguous()
            _sweep_list[(len(worsts),)](
                theta, dual, *lists, rule, scatter, worsts, n, m, k, n_segments, _BLOCK
            )
    return scatter, worsts.max()


def _current(tensor: Tensor) -> AbstractContextManager:
    """Triton launches on the current GPU, which need not be the tensor's."""
    return torch.cuda.device(tensor.device) if tensor.is_cuda else nullcontext()


@triton.jit
def _prox(x, table, steps, out, rows, K: tl.constexpr, PIECES: tl.constexpr, BLOCK: tl.constexpr):
    """The comparison of local minima in `pieces.prox_radius`."""
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = row < rows
    step = tl.load(steps + row, live, 0.0)
    squared = tl.zeros_like(step)
    for c in range(K):
        value = tl.load(x + row * K + c, live, 0.0)
        squared += value * value
    radius = tl.sqrt(squared)

    best, least, passed_previous = tl.zeros_like(step), tl.zeros_like(step), row < 0
    for k in tl.static_range(PIECES):
        low = tl.load(table + 4 * k)
        curvature = 1 + 2 * step * tl.load(table + 4 * k + 3)
        pull = radius - step * tl.load(table + 4 * k + 2)
        passed = row < 0
        if k + 1 < PIECES:
            passed = pull >= curvature * tl.load(table + 4 * k + 4)
        convex = curvature > 0
        inside = convex & ~passed & (pull > curvature * low)
        t = tl.where(inside, pull / tl.where(convex, curvature, 1.0), low)
        cost = t * (0.5 * curvature * t - pull) + step * tl.load(table + 4 * k + 1)
        better = (inside | (passed_previous & ~(convex & passed))) & (cost < least)
        best, least = tl.where(better, t, best), tl.where(better, cost, least)
        passed_previous = passed

    factor = best / tl.where(radius > 0, radius, 1.0)
    for c in range(K):
        tl.store(out + row * K + c, factor * tl.load(x + row * K + c, live, 0.0), live)


@triton.jit
def _point(theta, dual, head, tail, edge, live, c, n, m):
    """Coordinate c of θ_head − θ_tail + u_edge, and of u_edge."""
    old = tl.load(dual + tl.cast(m, tl.int64) * c + edge, live, 0.0)
    column = theta + tl.cast(n, tl.int64) * c
    return tl.load(column + head, live, 0.0) - tl.load(column + tail, live, 0.0) + old, old


@triton.jit
def _share_left(
    theta, dual, rule, head, tail, edge, live, n, m, K: tl.constexpr, SEGMENTS: tl.constexpr
):
    """The share of each edge's point that the prox leaves over."""
    squared = tl.zeros(edge.shape, theta.dtype.element_ty)
    for c in range(K):
        point, _ = _point(theta, dual, head, tail, edge, live, c, n, m)
        squared += point * point
    radius = tl.sqrt(squared)
    left = radius
    if SEGMENTS == 0:
        left = tl.minimum(radius, tl.load(rule + edge, live, 0.0))
    for s in tl.static_range(SEGMENTS):
        line = tl.load(rule + 3 * s + 1) * radius + tl.load(rule + 3 * s + 2)
        left = tl.where(radius > tl.load(rule + 3 * s), line, left)
    return tl.where(left == radius, 1.0, left / tl.where(radius > 0, radius, 1.0))


@triton.jit
def _leave(theta, dual, share, worst, head, tail, edge, live, c, n, m):
    """Store coordinate c of the new dual. Returns it, and the largest change so far."""
    point, old = _point(theta, dual, head, tail, edge, live, c, n, m)
    left = share * point
    tl.store(dual + tl.cast(m, tl.int64) * c + edge, left, live)
    return left, tl.maximum(worst, tl.abs(left - old))


@triton.jit
def _sweep_pairs(
    theta,
    dual,
    rule,
    scatter,
    worsts,
    n,
    m,
    K: tl.constexpr,
    SEGMENTS: tl.constexpr,
    TILE: tl.constexpr,
):
    """One tile of the upper triangle. It sums its rows and columns before it scatters."""
    across, down = tl.program_id(0), tl.program_id(1)
    if across >= down:
        heads = down.to(tl.int64) * TILE + tl.arange(0, TILE)
        tails = across.to(tl.int64) * TILE + tl.arange(0, TILE)
        head, tail = tl.broadcast(heads[:, None], tails[None, :])
        live = (head < tail) & (tail < n)
        edge = head * (n - head - 1 + n) // 2 + tail - head - 1
        share = _share_left(theta, dual, rule, head, tail, edge, live, n, m, K, SEGMENTS)
        worst = tl.zeros_like(share)
        for c in range(K):
            left, worst = _leave(theta, dual, share, worst, head, tail, edge, live, c, n, m)
            column = scatter + tl.cast(n, tl.int64) * c
            tl.atomic_add(column + heads, tl.sum(left, 1), heads < n, sem="relaxed")
            tl.atomic_add(column + tails, -tl.sum(left, 0), tails < n, sem="relaxed")
        tl.store(worsts + down.to(tl.int64) * tl.num_programs(0) + across, tl.max(worst))


@triton.jit
def _sweep_list(
    theta,
    dual,
    edges,
    weights,
    rule,
    scatter,
    worsts,
    n,
    m,
    K: tl.constexpr,
    SEGMENTS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    edge = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = edge < m
    head, tail = tl.load(edges + 2 * edge, live, 0), tl.load(edges + 2 * edge + 1, live, 0)
    weight = tl.load(weights + edge, live, 0.0)
    share = _share_left(theta, dual, rule, head, tail, edge, live, n, m, K, SEGMENTS)
    worst = tl.zeros_like(share)
    for c in range(K):
        left, worst = _leave(theta, dual, share, worst, head, tail, edge, live, c, n, m)
        column = scatter + tl.cast(n, tl.int64) * c
        tl.atomic_add(column + head, weight * left, live, sem="relaxed")
        tl.atomic_add(column + tail, -weight * left, live, sem="relaxed")
    tl.store(worsts + tl.program_id(0), tl.max(worst))
