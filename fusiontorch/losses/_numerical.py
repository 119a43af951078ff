"""The prox of a loss that is known only through its values and gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from fusiontorch._kernels.reference import norm
from fusiontorch._support.roots import derivative, upcrossing

RowFunction = Callable[[Tensor, Tensor], Tensor]  # of η and y

_GRID = 16
_MAX_ROUNDS = 30


def numerical_prox(
    value: RowFunction, gradient: RowFunction, eta: Tensor, y: Tensor, step: Tensor
) -> Tensor:
    """A minimiser of ½‖u − η‖² + step·value(u, y) for each row, by line searches.

    With one response the line is the whole space. With more, the line towards y solves a loss of
    the residual's norm, the axes solve a sum over the responses, and rounds of both solve any
    smooth loss.
    """
    with torch.no_grad():
        point, q = eta.clone(), eta.shape[-1]
        axes = torch.eye(q, dtype=eta.dtype, device=eta.device)
        for _ in range(1 if q == 1 else _MAX_ROUNDS):
            before = point
            for direction in [*([y - point] if q > 1 else []), *axes]:
                point = _line_search(value, gradient, eta, y, step, point, direction)
            settled = (point - before).abs() <= torch.finfo(eta.dtype).eps ** 0.75 * point.abs()
            if eta.device.type == "cpu" and settled.all():
                break
    return _with_implicit_gradient(gradient, eta, y, step, point)


def _line_search(
    value: RowFunction,
    gradient: RowFunction,
    eta: Tensor,
    y: Tensor,
    step: Tensor,
    origin: Tensor,
    direction: Tensor,
) -> Tensor:
    """The best point on each row's line. A grid picks the basin, in case the loss is not convex."""
    direction = (direction / norm(direction).clamp_min(torch.finfo(eta.dtype).tiny)).expand_as(eta)

    def slope(t: Tensor) -> Tensor:
        point = origin + t * direction
        total = point - eta + step * gradient(point, y)
        return torch.where(direction == 0, 0, total * direction).sum(-1, keepdim=True)

    def costs(ts: Tensor) -> Tensor:  # (points, n, 1) in and out
        points = origin + ts * direction
        losses = value(points.flatten(0, 1), y.repeat(len(ts), 1)).view_as(ts)
        total = 0.5 * (points - eta).square().sum(-1, keepdim=True) + step * losses
        return total.nan_to_num(torch.inf, torch.inf)

    # A convex loss moves the point by at most the slope; any other may also jump to y.
    zero = torch.zeros_like(step)
    ends = [(-slope(zero)).nan_to_num(0, 1e30, -1e30), ((y - origin) * direction).sum(-1, True)]
    shares = torch.linspace(0, 1, _GRID + 1, dtype=eta.dtype, device=eta.device)[:, None, None]
    fine = 2.0 ** -torch.arange(5, 65, 4, dtype=eta.dtype, device=eta.device)[:, None, None]
    grid = torch.cat([shares * ends[0], fine * ends[0], shares * 1.25 * ends[1]]).sort(0).values
    centre = grid.gather(0, costs(grid).argmin(0, keepdim=True))
    gap = torch.finfo(eta.dtype).eps ** 0.5 * (centre.abs() + origin.abs().amax(-1, True))
    low = torch.where(grid < centre - gap, grid, grid[:1]).amax(0)
    high = torch.where(grid > centre + gap, grid, grid[-1:]).amin(0)
    return origin + upcrossing(slope, low, high) * direction


def _with_implicit_gradient(
    gradient: RowFunction, eta: Tensor, y: Tensor, step: Tensor, point: Tensor
) -> Tensor:
    """`point`, with the gradient that keeping it stationary gives it. At a kink it follows y."""
    if not torch.is_grad_enabled():
        return point
    mismatch = point - eta + step * gradient(point, y)
    if not mismatch.requires_grad:
        return point
    with torch.no_grad():

        def row(c: int) -> Tensor:
            return derivative(lambda u: (u + step * gradient(u, y))[:, c], point)

        jacobian = torch.stack([row(c) for c in range(eta.shape[-1])], dim=1).nan_to_num(0, 0, 0)
        smooth = mismatch.abs() <= 1e-4 * (point - eta).abs() + torch.finfo(eta.dtype).eps ** 0.75
        both = smooth[:, :, None] & smooth[:, None, :]
        jacobian = torch.where(both, jacobian, torch.diag_embed(torch.ones_like(eta)))
    change = torch.where(smooth, mismatch, -y)
    return point - torch.linalg.solve_ex(jacobian, change - change.detach()).result


@torch.no_grad()
def has_kink(gradient: RowFunction, centre: Tensor, y: Tensor) -> bool:
    """Whether the gradient jumps on a line through each row's `centre`.

    The search zooms in on the sharpest change. A smooth change shrinks with the interval.
    """
    centre, y = centre.double(), y.double()
    offsets = torch.logspace(-4, 4, 33, dtype=y.dtype, device=y.device)
    ts = torch.cat([-offsets.flip(0), 1.1 * offsets])[:, None, None].expand(-1, len(y), 1)
    fractions = torch.linspace(0, 1, 64, dtype=y.dtype, device=y.device)[:, None, None]

    def jumps(ts: Tensor) -> Tensor:  # (..., points, n, 1) in, (..., points − 1, n, 1) out
        points = centre + ts
        slopes = gradient(points.flatten(0, -2), y.expand_as(points).flatten(0, -2))
        return norm(slopes.view_as(points).diff(dim=-3)).nan_to_num(0, 0)

    low, high, sizes = ts[:-1, None], ts[1:, None], []
    for _ in range(4):
        ts = low + fractions * (high - low)  # (intervals, points, n, 1)
        size, at = jumps(ts).max(1, keepdim=True)
        low, high = ts.gather(1, at), ts.gather(1, at + 1)
        sizes.append(size)
    return bool(((sizes[-1] > 0.5 * sizes[-2]) & (sizes[-1] > 1e-2 * sizes[0] + 1e-9)).any())
