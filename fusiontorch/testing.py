"""Conformance checks for losses, penalties and schemes, ours and yours.

Each check raises `AssertionError` with the input at fault. They need no test framework.
"""

import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from fusiontorch import graphs, losses, penalties
from fusiontorch._solve.problem import Problem
from fusiontorch._solve.solver import Solver
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting import ADMM, Scheme

__all__ = ["check_loss", "check_penalty", "check_scheme"]

_STEPS = (0.05, 1.0, 20.0)  # the last makes the prox problem of a concave penalty nonconvex


def check_penalty(penalty: penalties.Penalty) -> None:
    """Check a penalty's shapes, values and gradients, and its prox against brute force.

    Examples:
        >>> check_penalty(penalties.MCP(lam=0.5))
    """
    try:
        shape_of(penalty)
    except ValueError as error:
        raise AssertionError(str(error)) from None
    random, device = _Random(), penalty.lam.device
    x = (random.normal(40, 2) * torch.logspace(-2, 1.3, 40).double()[:, None]).to(device)
    x[0] = 0
    with torch.no_grad():
        values, t = penalty(x), x[1:, 0].abs()
        _require(values.shape == (40,), f"{penalty} must map (40, 2) to (40,)")
        _require(penalty(x.view(4, 10, 2)).shape == (4, 10), f"{penalty} must accept any batch")
        _require_close(values, penalty(-x), x, f"{penalty} must be even")
        rises = _differences(penalty.profile, t)
        _require_close(penalty.slope(t), rises, t, f"the slope of {penalty} must match its profile")
        for step in _STEPS:
            _require_minimiser(penalty, penalty.prox(x, step), x, torch.zeros_like(x), step)
        steps = random.normal(40).exp().to(device)
        by_row = torch.stack(
            [penalty.prox(row, s) for row, s in zip(x, steps.tolist(), strict=True)]
        )
        _require_close(
            penalty.prox(x, steps), by_row, x, f"the prox of {penalty} must take a step per row"
        )
        _require(penalty.prox(x.float(), 1.0).dtype == torch.float32, "prox must keep float32")
    for name, function in (("value", penalty), ("prox", lambda u: penalty.prox(u, 1.0))):
        point = x.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(function(point).sum() + 0 * point.sum(), point)
        _require(gradient.isfinite().all(), f"the {name} of {penalty} must have a finite gradient")


@torch.no_grad()
def check_loss(loss: losses.Loss, y: Tensor | None = None) -> None:
    """Check a loss's shapes, gradient and declared properties, and its prox against brute force.

    Args:
        loss: the loss.
        y: responses that it supports, (n, q) with q of 1 or 2. The default lies between 0 and 1.

    Examples:
        >>> check_loss(losses.Huber())
    """
    random = _Random()
    if y is None:
        for q in (1, 2):
            check_loss(loss, random.normal(30, q).sigmoid())
        return
    if y.ndim != 2 or y.shape[1] > 2:
        raise ValueError(f"y must have shape (n, 1) or (n, 2), got {tuple(y.shape)}.")
    y, n = y.double(), len(y)
    best = loss._best_fit(y)
    eta, other = (best + 2 * random.normal(*y.shape).to(y.device) for _ in range(2))
    values, gradient = loss(eta, y), loss.gradient(eta, y)
    _require(values.shape == (n,), f"{loss} must map (n, q) to (n,), got {tuple(values.shape)}")
    _require(values.isfinite().all(), f"{loss} must be finite")
    _require_close(loss(eta[:1], y[:1]), values[:1], eta, f"{loss} must treat each row alone")
    for c, axis in enumerate(torch.eye(y.shape[1], dtype=y.dtype, device=y.device)):
        rises = _differences(lambda t, axis=axis: loss(eta + t[:, None] * axis, y), 0 * values)  # type: ignore[misc]
        _require_close(gradient[:, c], rises, eta, f"the gradient of {loss} must match its values")
    weight = loss.weight(eta, y)
    _require(weight.shape == (n,) and (weight >= 0).all(), "weight must be (n,), and not negative")
    rise = loss(other, y) - values - (gradient * (other - eta)).sum(1)
    _require(not loss.convex or (rise > -1e-9).all(), f"{loss} is declared convex, but is not")
    if loss.max_curvature is not None:
        bound = 0.5 * loss.max_curvature * (other - eta).square().sum(1)
        _require((rise < bound + 1e-9).all(), f"{loss} exceeds its max_curvature")

    def value(u: Tensor) -> Tensor:
        return loss(u.flatten(0, -2), y.expand_as(u).flatten(0, -2)).view(u.shape[:-1])

    for step in _STEPS:
        _require_minimiser(value, loss.prox(eta, y, step), eta, best, step, name=str(loss))
    _require(
        loss.prox(eta.float(), y.float(), 1.0).dtype == torch.float32, "prox must keep float32"
    )


def check_scheme(scheme: Scheme, rtol: float = 1e-5) -> None:
    """Check that a scheme reaches the optimum of each small convex problem that it accepts.

    It must accept at least one, and leave the problem unchanged.

    Examples:
        >>> import fusiontorch as ft
        >>> check_scheme(ft.splitting.AMA())
    """
    accepted = {name: p for name, p in _convex_problems() if scheme.objection(p) is None}
    _require(bool(accepted), f"{scheme} accepts none of the test problems")
    for name, problem in accepted.items():
        before = {key: value.clone() for key, value in problem.state_dict().items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # reported below, with the problem's name
            solution = Solver(scheme).solve(problem)
        after = problem.state_dict()
        _require(all(after[k].equal(v) for k, v in before.items()), f"{scheme} changed the problem")
        _require(solution.converged, f"{scheme} did not converge with {name}")
        best = Solver(ADMM(), tol=1e-9).solve(problem).objective
        _require(
            solution.objective <= best + rtol * abs(best),
            f"{scheme} stopped at {solution.objective:.8g} with {name}, where the optimum is "
            f"{best:.8g}. If it cannot solve such problems, say so in objection()",
        )


def _convex_problems() -> Iterator[tuple[str, Problem]]:
    random, n = _Random(), 12
    y, x = 3 * (torch.arange(n)[:, None] % 2) + random.normal(n, 2), random.normal(n, 2)
    ring = [[i, (i + hop) % n] for i in range(n) for hop in (1, 2)]
    cases: dict[str, dict] = {
        "one response": {},
        "two responses": {"y": y},
        "a component-wise penalty": {"y": y, "fusion": penalties.L1(0.15, "component")},
        "a weighted graph": {"graph": graphs.from_edges(n, ring, 3 * random.normal(2 * n).abs())},
        "weights and offsets": {"sample_weight": x[:, 0].abs() + 0.5, "offset": x[:, 1]},
        "common covariates": {"common": x},
        "varying slopes": {"varying": x},
        "a sparsity term": {"common": x, "sparsity": penalties.L1(0.5)},
        "a shift term": {"shift": penalties.L1(1.0)},
        "the Huber loss": {"loss": losses.Huber()},
        "the L1 loss": {"loss": losses.L1()},
        "the Poisson loss": {"y": y[:, 0].abs().ceil(), "loss": losses.Poisson()},
    }
    for name, changes in cases.items():
        yield name, Problem(**{"y": y[:, 0], "fusion": penalties.L1(0.15), **changes})


class _Random:
    """Seeded draws that leave torch's global generator alone."""

    def __init__(self) -> None:
        self.generator = torch.Generator().manual_seed(0)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)


def _require_minimiser(
    value: Callable[[Tensor], Tensor],
    found: Tensor,
    x: Tensor,
    anchor: Tensor,
    step: float,
    name: str = "",
) -> None:
    """No point on a grid between x and `anchor`, or close to `found`, may cost less."""
    name = f"the prox of {name or value} at step {step:g}"
    _require(found.shape == x.shape and found.isfinite().all(), f"{name} must be finite, like x")
    k = x.shape[1]
    axis = torch.linspace(0, 1, 2001 if k == 1 else 61, dtype=x.dtype, device=x.device)
    box = torch.cartesian_prod(*[axis] * k).view(-1, 1, k)
    near = [found + width * (box[::7] - 0.5) for width in (1.0, 1e-2)]
    rivals = torch.cat([anchor + box * (x - anchor), *near])
    cost, rival = (0.5 * (u - x).square().sum(-1) + step * value(u) for u in (found, rivals))
    excess = (cost - rival.amin(0)) / (1 + cost.abs())
    row = int(excess.argmax())
    _require(
        excess[row] < 1e-8,
        f"{name} is not a minimiser at {x[row].tolist()}: it gives {found[row].tolist()}, but "
        f"{rivals[rival[:, row].argmin(), row].tolist()} costs less",
    )


def _differences(function: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
    return (function(t + 1e-6) - function(t - 1e-6)) / 2e-6


def _require_close(actual: Tensor, expected: Tensor, inputs: Tensor, claim: str) -> None:
    wrong = (~torch.isclose(actual, expected, rtol=1e-4, atol=1e-6)).nonzero()
    if len(wrong):
        row = int(wrong[0, 0])
        raise AssertionError(
            f"{claim}: at {inputs[row].tolist()}, {actual[row].tolist()} is not "
            f"{expected[row].tolist()}."
        )


def _require(holds: Tensor | bool, claim: str) -> None:
    if not holds:
        raise AssertionError(f"{claim}.")
