"""Users' own operators, and the conformance suite on theirs and on ours."""

import oracle
import pytest
import torch
from designs import ALL_LOSSES, all_penalties, grouped, name_of, same_partition

import fusiontorch as ft
from fusiontorch import losses, penalties, splitting
from fusiontorch.penalties import Piece
from fusiontorch.splitting import (
    ADMM,
    AMA,
    IRLS,
    LLA,
    Continuation,
    Dykstra,
    ProximalGradient,
    Sorted,
    WorkingSet,
)
from fusiontorch.testing import check_loss, check_penalty, check_scheme


def penalty_from(profile=None, **methods):
    if profile is not None:
        methods["profile"] = lambda self, t: profile(self.lam, t)
    return type("Own", (penalties.Penalty,), methods)


def loss_from(forward, **attributes):
    return type(
        "Own", (losses.Loss,), {"forward": lambda self, eta, y: forward(eta, y), **attributes}
    )()


PROFILES = {
    "root": lambda lam, t: lam * t.sqrt(),
    "exponential": lambda lam, t: lam * (1 - torch.exp(-t)),
    "capped": lambda lam, t: lam * t.clamp(max=2),
    "jump": lambda lam, t: lam * (t > 0),
    "sigmoid": lambda lam, t: lam * t**2 / (1 + t**2),
    "ridge": lambda lam, t: lam * t**2,
}
PIECES = {
    "berhu": lambda self: [Piece(0, linear=self.lam), Piece(1, self.lam / 2, 0, self.lam / 2)],
    "dead zone": lambda self: [
        Piece(0),
        Piece(0.5, -self.lam / 2, self.lam),
        Piece(2, 1.5 * self.lam),
    ],
    "two slopes": lambda self: [
        Piece(0, 0, self.lam),
        Piece(1, self.lam / 2, self.lam / 2),
        Piece(3, 2 * self.lam),
    ],
}
FORWARDS = {
    "cauchy": lambda eta, y: (y - eta).square().sum(1).log1p(),
    "log cosh": lambda eta, y: torch.logaddexp(y - eta, eta - y).sum(1),
    "absolute": lambda eta, y: (y - eta).abs().sum(1),
    "norm": lambda eta, y: (y - eta).norm(dim=1),
    "insensitive": lambda eta, y: ((y - eta).abs() - 0.3).clamp_min(0).sum(1),
    "poisson": lambda eta, y: (eta.exp() - y * eta).sum(1),
}


@pytest.mark.parametrize(
    "penalty", all_penalties(0.7) + all_penalties(0.7, "component"), ids=name_of
)
def test_our_penalties_conform(penalty):
    check_penalty(penalty)


@pytest.mark.parametrize("loss", ALL_LOSSES, ids=name_of)
def test_our_losses_conform(loss):
    check_loss(loss)


@pytest.mark.parametrize(
    "scheme",
    [
        *(Sorted(), ADMM(), AMA(), Dykstra(), IRLS(), LLA(), Continuation(), ProximalGradient()),
        *(WorkingSet(), WorkingSet(ADMM())),
    ],
    ids=name_of,
)
@pytest.mark.grid
def test_our_schemes_conform(scheme):
    check_scheme(scheme, rtol=1e-6)


def test_every_shipped_operator_is_checked():
    shipped = (
        {*losses.__all__} - {"Loss", "Interval"},
        {*penalties.__all__} - {"Penalty", "Piece", "Interval"},
    )
    assert shipped == tuple(
        {type(op).__name__ for op in ops} for ops in (ALL_LOSSES, all_penalties(1))
    )


@pytest.mark.parametrize("name", PROFILES)
def test_a_profile_is_enough(name):
    check_penalty(penalty_from(PROFILES[name])(0.8))


@pytest.mark.parametrize("name", PIECES)
def test_pieces_are_enough(name):
    check_penalty(penalty_from(pieces=PIECES[name])(0.8))


@pytest.mark.parametrize("name", FORWARDS)
def test_forward_is_enough(name):
    check_loss(loss_from(FORWARDS[name]))


@pytest.mark.parametrize("name", ["root", "exponential", "capped", "jump"])
def test_own_concave_profiles_find_clear_groups(name):
    data = grouped(18, p=0, q=2, gap=20, noise=0.1)
    solution = ft.Solver().solve(ft.Problem(data.y, fusion=penalty_from(PROFILES[name])(1.0)))
    assert same_partition(solution.labels, data.labels)


def test_a_convex_profile_matches_its_closed_form():
    y = torch.tensor(grouped(10, p=0).y)
    solution = ft.Solver().solve(ft.Problem(y, fusion=penalty_from(PROFILES["ridge"])(0.05)))
    expected = y.mean() + (y - y.mean()) / (1 + 2 * 0.05 * 10)
    torch.testing.assert_close(solution.theta[:, 0], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "twin"), [("absolute", losses.L1()), ("poisson", losses.Poisson())]
)
def test_own_losses_match_cvxpy(name, twin):
    y, x = abs(grouped(10, p=1).y).round(), grouped(10, p=1).x
    best = oracle.optimum(ft.Problem(y, x, loss=twin, fusion=penalties.L1(0.15)))
    solution = ft.Solver().solve(
        ft.Problem(y, x, loss=loss_from(FORWARDS[name]), fusion=penalties.L1(0.15))
    )
    assert solution.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "smooth"),
    [("cauchy", True), ("poisson", True), ("norm", False), ("insensitive", False)],
)
def test_kinks_are_found_without_being_declared(name, smooth):
    problem = ft.Problem(abs(grouped().y), loss=loss_from(FORWARDS[name]))
    assert (ProximalGradient().objection(problem) is None) == smooth


def test_pieces_run_on_the_compiled_routes(monkeypatch):
    monkeypatch.delattr("fusiontorch._kernels.reference.sweep")
    monkeypatch.delattr("fusiontorch._kernels.reference.prox")
    data, penalty = (
        grouped(18, p=0, gap=20, noise=0.1),
        penalty_from(pieces=PIECES["two slopes"])(1.0),
    )
    assert penalty.prox(torch.tensor([[1.25]]), 1.0).item() == 0.25
    for scheme in (Sorted(), ADMM()):
        assert same_partition(
            ft.Solver(scheme).solve(ft.Problem(data.y, fusion=penalty)).labels, data.labels
        )


def test_a_subclass_with_a_new_formula_drops_the_old_shortcuts():
    class DoubledMCP(penalties.MCP):
        def profile(self, t):
            return 2 * super().profile(t)

    class DoubledHuber(losses.Huber):
        def forward(self, eta, y):
            return 2 * super().forward(eta, y)

    x = torch.linspace(-4, 4, 14).double()[:, None]
    torch.testing.assert_close(DoubledMCP(0.7).prox(x, 1.0), penalties.MCP(0.7).prox(x, 2.0))
    torch.testing.assert_close(DoubledHuber().prox(x, -x, 1.0), losses.Huber().prox(x, -x, 2.0))


class Lazy(splitting.Scheme):
    def forward(self, problem, state):
        return state


@pytest.mark.parametrize(
    ("check", "operator", "message"),
    [
        # The papers' MCP update, which lacks the factor 1/(1 − step/γ).
        (
            check_penalty,
            type(
                "Misprint",
                (penalties.MCP,),
                {
                    "prox": lambda self, x, step: torch.where(
                        x.norm(dim=-1, keepdim=True) > 3, x, penalties.L1(1).prox(x, step)
                    )
                },
            )(1.0),
            "is not a minimiser",
        ),
        (check_penalty, penalty_from(lambda lam, t: lam * t.sin())(1.0), "must not decrease"),
        (check_penalty, penalty_from(lambda lam, t: lam * t.log())(1.0), "not finite at t = 0"),
        (
            check_penalty,
            penalty_from(pieces=lambda self: [Piece(0, 0, 1), Piece(1, 5)])(1.0),
            "must meet",
        ),
        (check_loss, loss_from(lambda eta, y: (eta - y).square()), r"must map \(n, q\) to \(n,\)"),
        (check_loss, loss_from(FORWARDS["cauchy"], convex=True), "declared convex"),
        (check_loss, loss_from(FORWARDS["cauchy"], max_curvature=0.1), "exceeds its max_curvature"),
        (
            check_loss,
            loss_from(FORWARDS["cauchy"], gradient=lambda self, eta, y: eta - y),
            "gradient",
        ),
        (check_scheme, Lazy(), "where the optimum is"),
    ],
)
def test_the_suite_catches_mistakes(check, operator, message):
    with pytest.raises(AssertionError, match=message):
        check(operator)


def test_a_loss_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"one value per row"):
        ft.Problem([1.0, 2.0], loss=loss_from(lambda eta, y: (eta - y).square()))
