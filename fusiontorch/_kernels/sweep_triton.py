"""The batched prox and the fused edge sweeps for CUDA tensors, in Triton.

Every number comes in through a pointer, because Triton would round a Python float to float32.
Sums at the rows use atomic additions, so their last digits vary from run to run.
"""

# ruff: noqa: ANN001, ANN202  (Triton reads annotations, and accepts only its own)
# mypy: allow-untyped-defs, allow-incomplete-defs

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from fusiontorch._kernels import launching

_TILE = 32  # rows on each side of an all-pairs tile
BLOCK = 256  # rows or edges for one program

# What a sweep's `rule` holds. The first two are straight segments: start, slope and intercept.
LEFTOVER = tl.constexpr(0)  # of the prox, as a function of the radius
TANGENT = tl.constexpr(1)  # the cap on that, as a function of the edge's length at the anchor
CAPS = tl.constexpr(2)  # each edge's cap, (parts, m)


def prox(x: Tensor, table: Tensor, step: Tensor) -> Tensor:
    """The group prox of each row of x (rows, k), with step (rows,)."""
    x, (rows, k) = x.contiguous(), x.shape
    out = torch.empty_like(x)
    if out.numel():
        tensors, grid = (x, table.contiguous(), step.contiguous(), out), (triton.cdiv(rows, BLOCK),)
        launching.launch(_prox, grid, *tensors, rows, k, len(table), BLOCK)
    return out


class EdgePass:
    """The work of `Sweep` for all the coordinates, in one launch that allocates nothing.

    Args:
        shape: the units, their coordinates, and how many of those fuse as one.
        edges: (m, 2), or None for all pairs.
        weights: (m,), or None for all pairs.
        rule: contiguous, with the dtype and device of the coefficients to come.
        kind: of the rule.
        anchor: the Θ at which a `TANGENT` is taken.

    Attributes:
        changes: each program's largest change, after a pass.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        edges: Tensor | None,
        weights: Tensor | None,
        rule: Tensor,
        kind: tl.constexpr,
        anchor: Tensor | None = None,
    ) -> None:
        (n, width, size), self.rule, self.anchor = shape, rule, rule if anchor is None else anchor
        self.lists: tuple[Tensor, ...] = ()
        if edges is None or weights is None:
            self.kernel, m, span = _sweep_pairs, n * (n - 1) // 2, _TILE
            self.grid: tuple[int, ...] = (*[triton.cdiv(n, _TILE)] * 2, width // size)
        else:
            self.kernel, m, span = _sweep_list, len(edges), BLOCK
            self.grid = (triton.cdiv(m, BLOCK), width // size)
            self.lists = edges.contiguous(), weights.contiguous()
        segments = 0 if kind is CAPS else rule.numel() // 3
        self.sizes = n, m, width, size, kind.value, segments, span
        self.changes = rule.new_zeros(math.prod(self.grid))

    def __call__(self, theta: Tensor, dual: Tensor, scatter: Tensor) -> None:
        """Update dual (width, m), and add its sums to scatter. That and theta are (n, width)."""
        self._launch(theta, dual, scatter, measure=False)

    def cap_change(self, theta: Tensor) -> Tensor:
        """The most that any edge's cap would change, if the anchor moved to theta."""
        self._launch(theta, theta, theta, measure=True)
        return self.changes.amax()

    def _launch(self, theta: Tensor, dual: Tensor, scatter: Tensor, measure: bool) -> None:
        tensors = theta, dual, scatter, self.changes, self.rule, self.anchor, *self.lists
        launching.launch(self.kernel, self.grid, *tensors, *self.sizes, measure)


@triton.jit
def shrunk(radius, step, table, PIECES: tl.constexpr):
    """The comparison of local minima in `pieces.prox_radius`."""
    best, least, passed_previous = tl.zeros_like(radius), tl.zeros_like(radius), radius < 0
    for k in tl.static_range(PIECES):
        low = tl.load(table + 4 * k)
        curvature = 1 + 2 * step * tl.load(table + 4 * k + 3)
        pull = radius - step * tl.load(table + 4 * k + 2)
        passed = radius < 0
        if k + 1 < PIECES:
            passed = pull >= curvature * tl.load(table + 4 * k + 4)
        convex = curvature > 0
        inside = convex & (passed == 0) & (pull > curvature * low)
        t = tl.where(inside, pull / tl.where(convex, curvature, 1.0), low)
        cost = t * (0.5 * curvature * t - pull) + step * tl.load(table + 4 * k + 1)
        better = (inside | (passed_previous & ((convex & passed) == 0))) & (cost < least)
        best, least = tl.where(better, t, best), tl.where(better, cost, least)
        passed_previous = passed
    return best


@triton.jit
def _prox(x, table, steps, out, rows, K: tl.constexpr, PIECES: tl.constexpr, BLOCK: tl.constexpr):
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = row < rows
    step = tl.load(steps + row, live, 0.0)
    squared = tl.zeros_like(step)
    for c in range(K):
        value = tl.load(x + row * K + c, live, 0.0)
        squared += value * value
    radius = tl.sqrt(squared)
    factor = shrunk(radius, step, table, PIECES) / tl.where(radius > 0, radius, 1.0)
    for c in range(K):
        tl.store(out + row * K + c, factor * tl.load(x + row * K + c, live, 0.0), live)


@triton.jit
def _on_segments(t, rule, SEGMENTS: tl.constexpr):
    """Before the first segment, the value is t itself."""
    value = t
    for s in tl.static_range(SEGMENTS):
        line = tl.load(rule + 3 * s + 1) * t + tl.load(rule + 3 * s + 2)
        value = tl.where(t > tl.load(rule + 3 * s), line, value)
    return value


@triton.jit
def _cap(anchor, rule, head, tail, live, K: tl.constexpr, SEGMENTS: tl.constexpr):
    """`head` and `tail` are where the ends' coordinates begin."""
    squared = tl.zeros(live.shape, anchor.dtype.element_ty)
    for c in range(K):
        gap = tl.load(anchor + head + c, live, 0.0) - tl.load(anchor + tail + c, live, 0.0)
        squared += gap * gap
    return tl.maximum(_on_segments(tl.sqrt(squared), rule, SEGMENTS), 0.0)


@triton.jit
def _point(theta, dual, head, tail, live, c, m):
    """Coordinate c of θ_head − θ_tail + u, and of u. `dual` points at its first coordinate."""
    old = tl.load(dual + tl.cast(m, tl.int64) * c, live, 0.0)
    return tl.load(theta + head + c, live, 0.0) - tl.load(theta + tail + c, live, 0.0) + old, old


@triton.jit
def _share_left(
    theta, dual, rule, anchor, head, tail, own, live, m,
    K: tl.constexpr, KIND: tl.constexpr, SEGMENTS: tl.constexpr,
):  # fmt: skip
    """The share of each edge's point that the prox leaves over. `own` is its place in `CAPS`."""
    squared = tl.zeros(live.shape, theta.dtype.element_ty)
    for c in range(K):
        point, _ = _point(theta, dual, head, tail, live, c, m)
        squared += point * point
    radius = tl.sqrt(squared)
    if KIND == LEFTOVER:
        left = _on_segments(radius, rule, SEGMENTS)
    elif KIND == TANGENT:
        left = tl.minimum(radius, _cap(anchor, rule, head, tail, live, K, SEGMENTS))
    else:
        left = tl.minimum(radius, tl.load(rule + own, live, 0.0))
    return tl.where(left == radius, 1.0, left / tl.where(radius > 0, radius, 1.0))


@triton.jit
def _leave(theta, dual, share, worst, head, tail, live, c, m):
    """Store coordinate c of the new dual. Returns it, and the largest change so far."""
    point, old = _point(theta, dual, head, tail, live, c, m)
    left = share * point
    tl.store(dual + tl.cast(m, tl.int64) * c, left, live)
    return left, tl.maximum(worst, tl.abs(left - old))


@triton.jit
def _cap_change(theta, rule, anchor, head, tail, live, K: tl.constexpr, SEGMENTS: tl.constexpr):
    new = _cap(theta, rule, head, tail, live, K, SEGMENTS)
    return tl.abs(new - _cap(anchor, rule, head, tail, live, K, SEGMENTS))


@triton.jit
def _sweep_pairs(
    theta, dual, scatter, changes, rule, anchor, n, m, WIDTH: tl.constexpr, K: tl.constexpr,
    KIND: tl.constexpr, SEGMENTS: tl.constexpr, TILE: tl.constexpr, MEASURE: tl.constexpr,
):  # fmt: skip
    """One tile of the upper triangle. It sums its rows and columns before it scatters."""
    across, down, part = tl.program_id(0), tl.program_id(1), tl.program_id(2).to(tl.int64)
    if across >= down:
        heads = down.to(tl.int64) * TILE + tl.arange(0, TILE)
        tails = across.to(tl.int64) * TILE + tl.arange(0, TILE)
        i, j = tl.broadcast(heads[:, None], tails[None, :])
        live, head, tail = (i < j) & (j < n), i * WIDTH + part * K, j * WIDTH + part * K
        if MEASURE:
            worst = _cap_change(theta, rule, anchor, head, tail, live, K, SEGMENTS)
        else:
            edge = i * (n - i - 1 + n) // 2 + j - i - 1
            own, sums = dual + part * K * m + edge, scatter + part * K
            share = _share_left(
                theta, own, rule, anchor, head, tail, part * m + edge, live, m, K, KIND, SEGMENTS
            )
            worst = tl.zeros_like(share)
            for c in range(K):
                left, worst = _leave(theta, own, share, worst, head, tail, live, c, m)
                tl.atomic_add(sums + heads * WIDTH + c, tl.sum(left, 1), heads < n, sem="relaxed")
                tl.atomic_add(sums + tails * WIDTH + c, -tl.sum(left, 0), tails < n, sem="relaxed")
        side = tl.num_programs(0)
        tl.store(changes + (part * side + down) * side + across, tl.max(worst))


@triton.jit
def _sweep_list(
    theta, dual, scatter, changes, rule, anchor, edges, weights, n, m, WIDTH: tl.constexpr,
    K: tl.constexpr, KIND: tl.constexpr, SEGMENTS: tl.constexpr, BLOCK: tl.constexpr,
    MEASURE: tl.constexpr,
):  # fmt: skip
    part = tl.program_id(1).to(tl.int64)
    edge = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = edge < m
    head = tl.load(edges + 2 * edge, live, 0) * WIDTH + part * K
    tail = tl.load(edges + 2 * edge + 1, live, 0) * WIDTH + part * K
    if MEASURE:
        worst = _cap_change(theta, rule, anchor, head, tail, live, K, SEGMENTS)
    else:
        own, weight = dual + part * K * m + edge, tl.load(weights + edge, live, 0.0)
        share = _share_left(
            theta, own, rule, anchor, head, tail, part * m + edge, live, m, K, KIND, SEGMENTS
        )
        worst = tl.zeros_like(share)
        for c in range(K):
            left, worst = _leave(theta, own, share, worst, head, tail, live, c, m)
            tl.atomic_add(scatter + head + c, weight * left, live, sem="relaxed")
            tl.atomic_add(scatter + tail + c, -weight * left, live, sem="relaxed")
    tl.store(changes + part * tl.num_programs(0) + tl.program_id(0), tl.max(worst))
