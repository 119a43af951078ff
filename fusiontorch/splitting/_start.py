"""The unfused start, in which every row fits its own response."""

import torch
from torch import Tensor

from fusiontorch._kernels.reference import norm
from fusiontorch._problem import Problem
from fusiontorch.splitting._base import Scale, State

_HUBER_CUTOFF = 2.0  # in median residuals: 1.345 standard deviations of normal noise
_MAX_REWEIGHTINGS = 30


@torch.no_grad()
def unfused(problem: Problem, beta: Tensor | None = None) -> State:
    """The state in which each row's Θ fits its response, and is otherwise nearest the pooled fit.

    With a concave penalty the global minimum is usually one group. The wanted solution is the
    local minimum reached from here.

    Args:
        problem: the problem to start.
        beta: the common coefficients, (p, q). The default is a robust pooled regression.
    """
    z, target = problem.varying, problem.loss._best_fit(problem.y)
    if problem.offset is not None:
        target = target - problem.offset
    if beta is None:
        pooled = _robust_fit(torch.cat([z, problem.common], dim=1), target, problem.sample_weight)
        centre, beta = pooled[: problem.d], pooled[problem.d :]
    else:
        centre = _robust_fit(z, target - problem.common @ beta, problem.sample_weight)
    residual = target - z @ centre - problem.common @ beta  # (n, q)
    lengths = z.square().sum(1, keepdim=True)
    direction = z / torch.where(lengths > 0, lengths, 1.0)  # (n, d)
    theta = centre + direction[:, :, None] * residual[:, None, :]

    eta_scale = _typical(norm(residual), negligible_beside=target)
    eta = problem.predictor(centre.expand_as(theta), beta)
    # A smooth loss has no gradient at a perfect fit, so look a typical residual away as well.
    gradients = [norm(problem.loss.gradient(eta + nudge, problem.y)) for nudge in (0, eta_scale)]
    force = problem.sample_weight[:, None] * torch.maximum(*gradients).nan_to_num(0, 0)
    scale = Scale(eta_scale / _typical(lengths.sqrt()), eta_scale, _typical(force))
    return State(theta, beta, None if problem.shift is None else torch.zeros_like(eta), scale)


def _robust_fit(design: Tensor, target: Tensor, sample_weight: Tensor) -> Tensor:
    """Huber regression with a cutoff that follows the residuals, whatever the problem's loss.

    Between equal groups it is close to least squares. A median fit would be far noisier there,
    because the median falls in the gap.
    """
    dtype, design, target = design.dtype, design.double(), target.double()
    units = design.abs().amax(0).clamp_min(torch.finfo(dtype).tiny)
    basis, triangle = torch.linalg.qr(design / units)
    counted = sample_weight > 0
    weight, fitted = sample_weight.double()[:, None], torch.zeros_like(target)
    for _ in range(_MAX_REWEIGHTINGS):
        weighted = (weight * basis).T
        coef = torch.linalg.pinv(weighted @ basis, hermitian=True) @ (weighted @ target)
        previous, fitted = fitted, basis @ coef
        size = norm(target - fitted)
        cutoff = _HUBER_CUTOFF * size[counted].median()
        if cutoff == 0 or (fitted - previous).abs().max() <= 1e-3 * cutoff:
            break
        weight = sample_weight[:, None] * cutoff / torch.maximum(size, cutoff)
    return (torch.linalg.solve_triangular(triangle, coef, upper=True) / units[:, None]).to(dtype)


def _typical(sizes: Tensor, negligible_beside: Tensor | None = None) -> float:
    """A positive magnitude that outliers do not inflate and rounding errors do not set."""
    level = 0.0 if negligible_beside is None else negligible_beside.abs().median().item()
    sizes = sizes[sizes > 100 * torch.finfo(sizes.dtype).eps * level]
    if not len(sizes):
        return level or 1.0
    ninth_decile = sizes.kthvalue(max(1, round(0.9 * len(sizes)))).values
    return max(sizes.median().item(), 0.01 * ninth_decile.item())
