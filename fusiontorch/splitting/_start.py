"""The unfused start, in which every row fits its own response."""

import math

import torch
from torch import Tensor

from fusiontorch._kernels.reference import norm
from fusiontorch._solve.problem import Problem, shaped
from fusiontorch._support.checks import as_tensor
from fusiontorch._support.order import kth_smallest, median_along
from fusiontorch.splitting._base import Scale, State

_HUBER_CUTOFF = 2.0  # in median residuals: 1.345 standard deviations of normal noise
_MAX_REWEIGHTINGS = 30
_PATIENCE = 10  # columns that forward selection adds beyond its best score


@torch.no_grad()
def unfused(problem: Problem, beta: Tensor | None = None) -> State:
    """The state in which each row's Θ fits its response, and is otherwise nearest the pooled fit.

    With a concave penalty the global minimum is usually one group. The wanted solution is the
    local minimum reached from here. A unit of several rows starts at its own least-squares fit.

    Args:
        problem: the problem to start.
        beta: the common coefficients, (p, q). The default is a robust pooled regression; with a
            sparsity penalty, on the columns that forward selection keeps.
    """
    z, target = problem.varying, problem.loss._best_fit(problem.y)
    if problem.offset is not None:
        target = target - problem.offset
    if beta is None:
        kept = slice(None) if problem.sparsity is None else _screened(problem, target)
        design = torch.cat([z, problem.common[:, kept]], dim=1)
        pooled = _robust_fit(design, target, problem.sample_weight)
        centre, beta = pooled[: problem.d], target.new_zeros(problem.p, problem.q)
        beta[kept] = pooled[problem.d :]
    else:
        beta = shaped("beta", as_tensor("beta", beta), problem.p, problem.q).to(z.device, z.dtype)
        centre = _robust_fit(z, target - problem.common @ beta, problem.sample_weight)
    residual = target - z @ centre - problem.common @ beta  # (n, q)
    lengths = z.square().sum(1, keepdim=True)
    counted = problem.sample_weight > 0
    sizes = norm(residual)[counted]
    if problem.units is None:
        direction = z / torch.where(lengths > 0, lengths, 1.0)  # (n, d)
        theta = centre + direction[:, :, None] * residual[:, None, :]
        # The response of a row without weight may be anything, so that row starts beside another.
        theta = torch.where(counted[:, None, None], theta, theta[counted][sizes.argmin()])
    else:
        theta = centre + _unit_fits(problem, residual)

    eta_scale = _typical(sizes, negligible_beside=target[counted])
    eta = problem.predictor(centre.expand_as(theta), beta)
    # A smooth loss has no gradient at a perfect fit, so look a typical residual away as well.
    gradients = [norm(problem.loss.gradient(eta + nudge, problem.y)) for nudge in (0, eta_scale)]
    force = problem.sample_weight[:, None] * torch.maximum(*gradients).nan_to_num(0, 0)
    scale = Scale(eta_scale / _typical(lengths.sqrt()), eta_scale, _typical(force))
    return State(theta, beta, None if problem.shift is None else torch.zeros_like(eta), scale)


def _unit_fits(problem: Problem, residual: Tensor) -> Tensor:
    """The shortest Θ (n_units, d, q) with which each unit best fits its rows' residuals."""
    z, weight = problem.varying.double(), problem.sample_weight.double()
    weighted = (weight[:, None] * z)[:, :, None]
    grams, moments = (problem._unit_sums(weighted * v[:, None, :]) for v in (z, residual.double()))
    return (torch.linalg.pinv(grams, rtol=1e-12, hermitian=True) @ moments).to(residual.dtype)


def _screened(problem: Problem, target: Tensor) -> list[int]:
    """The common columns that forward selection keeps, by the extended BIC.

    With p > n the pooled fit would explain everything. A lasso would leave part of each large
    effect in the residuals, where it would blur the groups.
    """
    n, p = problem.n, problem.p
    centred = (target - median_along(target)).double()
    size = norm(centred).clamp_min(1e-300)
    root = problem.sample_weight.double().sqrt()[:, None]
    basis = torch.linalg.qr(root * problem.varying).Q
    trimmed = root * (target - centred * (1 - 5 * _typical(size) / size).clamp_min(0))
    residual, x = (v - basis @ (basis.T @ v) for v in (trimmed, root * problem.common))
    floor, chosen = 1e-10 * (root * problem.common).square().sum(0) + 1e-300, []
    scores = [n * (residual.square().sum() + 1e-300).log().item()]
    for count in range(1, min(p, (n - problem.d) // 3) + 1):
        lengths = x.square().sum(0)
        gains = torch.where(lengths > floor, (x.T @ residual).square().sum(1) / lengths, 0.0)
        gain, column = (value.item() for value in gains.max(0))
        if not gain > 0 or count > scores.index(min(scores)) + _PATIENCE:
            break
        chosen.append(int(column))
        unit = x[:, chosen[-1:]] / lengths[chosen[-1]].sqrt()
        residual, x = residual - unit @ (unit.T @ residual), x - unit @ (unit.T @ x)
        misfit = n * (residual.square().sum() + 1e-300).log().item()
        scores.append(misfit + count * (math.log(n) + 2 * math.log(p) / problem.q))
    return chosen[: scores.index(min(scores))]


def _robust_fit(design: Tensor, target: Tensor, sample_weight: Tensor) -> Tensor:
    """Huber regression with a cutoff that follows the residuals, whatever the problem's loss.

    Between equal groups it is close to least squares. A median fit would be far noisier there,
    because the median falls in the gap.
    """
    dtype, design, target = design.dtype, design.double(), target.double()
    units = design.abs().amax(0).clamp_min(torch.finfo(dtype).tiny)
    basis, triangle = torch.linalg.qr(design / units)
    (counted,) = (sample_weight > 0).nonzero(as_tuple=True)
    weight, fitted = sample_weight.double()[:, None], torch.zeros_like(target)
    for _ in range(_MAX_REWEIGHTINGS):
        weighted = (weight * basis).T
        coef = torch.linalg.pinv(weighted @ basis, hermitian=True) @ (weighted @ target)
        previous, fitted = fitted, basis @ coef
        size = norm(target - fitted)
        cutoff = _HUBER_CUTOFF * size[counted].median()
        if (cutoff == 0) | ((fitted - previous).abs().max() <= 1e-3 * cutoff):
            break
        weight = sample_weight[:, None] * cutoff / torch.maximum(size, cutoff)
    return (torch.linalg.solve_triangular(triangle, coef, upper=True) / units[:, None]).to(dtype)


def _typical(sizes: Tensor, negligible_beside: Tensor | None = None) -> float:
    """A positive magnitude that outliers do not inflate and rounding errors do not set."""
    level = 0.0 if negligible_beside is None else negligible_beside.abs().median().item()
    floor = 100 * torch.finfo(sizes.dtype).eps * level
    if negligible_beside is not None and not level:
        # Most rows are zero, and the robust fit has all but reached them.
        floor = negligible_beside.abs()[negligible_beside != 0].nanmedian().nan_to_num().item() / 20
    sizes = sizes[sizes > floor]
    if not len(sizes):
        return level or 1.0
    ninth_decile = kth_smallest(sizes, max(1, round(0.9 * len(sizes))))
    return max(sizes.median().item(), 0.01 * ninth_decile.item())
