"""Safeguarded one-dimensional searches, run on whole tensors at once."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Elementwise = Callable[[Tensor], Tensor]


def derivative(function: Elementwise, x: Tensor) -> Tensor:
    """The gradient of ``function(x).sum()``, itself differentiable if its inputs are."""
    keep_graph = torch.is_grad_enabled() and (x.requires_grad or function(x).requires_grad)
    with torch.enable_grad():
        point = x if keep_graph and x.requires_grad else x.detach().requires_grad_()
        total = function(point).sum()
        if not total.requires_grad:
            return torch.zeros_like(x)
        (slope,) = torch.autograd.grad(
            total, point, create_graph=keep_graph, materialize_grads=True
        )
    return slope


@torch.no_grad()
def upcrossing(function: Elementwise, low: Tensor, high: Tensor) -> Tensor:
    """Where `function` rises through zero in [low, high], or the nearer end if it does not.

    Chandrupatla's method: inverse quadratic interpolation where that is safe, bisection
    elsewhere. It takes a handful of steps on smooth functions and also finds jumps.
    """
    info = torch.finfo(low.dtype)
    a, b, fa, fb = low, high, function(low), function(high)
    best = torch.where(fa >= 0, low, high)
    active = (fa < 0) & (fb > 0)
    floor = 1e-3 * info.eps * (high - low) + info.tiny
    fraction = torch.full_like(low, 0.5)
    for _ in range(16 - int(math.log2(info.eps))):
        # Looking at `active` would make any other device wait.
        if low.device.type == "cpu" and not active.any():
            break
        x = torch.where(active, a + fraction * (b - a), best)
        fx = function(x)
        same_side = (fx > 0) == (fa > 0)
        c, fc = torch.where(same_side, a, b), torch.where(same_side, fa, fb)
        b, fb = torch.where(same_side, b, a), torch.where(same_side, fb, fa)
        a, fa = x, fx
        best = torch.where(active, torch.where(fa.abs() < fb.abs(), a, b), best)
        margin = (2 * info.eps * best.abs() + floor) / (b - a).abs()
        active = active & (margin < 0.5) & (fx != 0)
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        guess = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (
            fc - fb
        )
        safe = (phi.square() < xi) & ((1 - phi).square() < 1 - xi)
        fraction = torch.where(safe, guess, 0.5).clamp(margin, 1 - margin)
    return best


def with_implicit_gradient(root: Tensor, equation: Elementwise) -> Tensor:
    """`root`, with the gradient that keeping ``equation(root) = 0`` gives it."""
    if not torch.is_grad_enabled():
        return root
    mismatch = equation(root)
    if not mismatch.requires_grad:
        return root
    with torch.no_grad():
        steepness = derivative(equation, root)
    return root - (mismatch - mismatch.detach()) / torch.where(steepness > 0, steepness, math.inf)


def radial_prox(profile: Elementwise, radius: Tensor, step: Tensor) -> Tensor:
    """The global minimiser over t ≥ 0 of ½(t − radius)² + step·profile(t).

    `profile` must not decrease, so the answer lies in [0, radius]. A grid locates the basins,
    the deepest few are searched to full precision, and zero competes on its own, which lets the
    profile jump or be infinitely steep there.
    """
    radius, step = torch.broadcast_tensors(radius, step)
    shape, radius, step = radius.shape, radius.reshape(-1, 1), step.reshape(-1, 1)  # (rows, 1)

    def cost(t: Tensor) -> Tensor:
        return 0.5 * (t - radius).square() + step * profile(t)

    def slope(t: Tensor) -> Tensor:
        return t - radius + step * derivative(profile, t)

    with torch.no_grad():
        options: dict[str, Any] = {"dtype": radius.dtype, "device": radius.device}
        near_zero = torch.logspace(-12, -1.9, 21, **options)
        spread = torch.linspace(1 / 64, 1, 64, **options)
        smallest = math.sqrt(torch.finfo(radius.dtype).tiny)
        grid = (radius * torch.cat([near_zero, spread])).clamp_min(smallest)  # (rows, 85)
        slopes, costs = slope(grid), cost(grid)
        # A cell holds a local minimum if the cost falls into it and either rises or ends higher.
        basin = (slopes[:, :-1] < 0) & ((slopes[:, 1:] >= 0) | (costs[:, 1:] > costs[:, :-1]))
        depth = torch.where(basin, torch.minimum(costs[:, :-1], costs[:, 1:]), math.inf)
        cells = depth.topk(3, largest=False).indices
        found = upcrossing(slope, grid.gather(1, cells), grid.gather(1, cells + 1))
        found = torch.where(basin.gather(1, cells), found, 0.0)
        candidates = torch.cat([torch.zeros_like(radius), found], dim=1)
        best = candidates.gather(1, cost(candidates).argmin(1, keepdim=True))
    moved = best > 0
    best = with_implicit_gradient(torch.where(moved, best, 1.0), slope)
    return torch.where(moved, best, 0.0).reshape(shape)
