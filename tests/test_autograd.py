import pytest
import torch
from designs import ALL_LOSSES, all_penalties, name_of, random_graph, same_partition
from test_extension import FORWARDS, PROFILES, loss_from, penalty_from
from torch.autograd import gradcheck

import fusiontorch as ft
from fusiontorch import graphs, penalties
from fusiontorch._support.operator import replaced

OWN = [penalty_from(PROFILES[name])(0.7) for name in ("root", "exponential")]


def tracked(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def with_lam(penalty, lam):
    twin = replaced(penalty)
    twin.lam = lam
    return twin


PENALTIES = [*all_penalties(0.7), *all_penalties(0.7, "component"), *OWN]


@pytest.mark.parametrize("penalty", PENALTIES, ids=name_of)
def test_penalty_and_prox_are_differentiable_in_x_lam_and_step(penalty):
    x = tracked([[0.11, -0.23], [0.93, 0.57], [-1.31, 1.17], [3.1, -2.9]])
    lam, step = tracked(0.7), tracked([0.9, 0.4, 1.1, 6.0])
    assert gradcheck(lambda x, lam: with_lam(penalty, lam)(x), (x, lam))
    assert gradcheck(lambda x, lam, step: with_lam(penalty, lam).prox(x, step), (x, lam, step))


@pytest.mark.parametrize("penalty", PENALTIES, ids=name_of)
def test_gradients_are_zero_at_zero(penalty):
    x, lam = tracked([[0.0, 0.0]]), tracked(0.7)
    penalty = with_lam(penalty, lam)
    total = penalty(x).sum() + penalty.prox(x, 1.0).sum()
    assert not any(g.any() for g in torch.autograd.grad(total, (x, lam), materialize_grads=True))


@pytest.mark.parametrize(
    "loss", [*ALL_LOSSES, *(loss_from(FORWARDS[n]) for n in ("cauchy", "absolute"))], ids=name_of
)
@pytest.mark.grid
def test_loss_and_prox_are_differentiable(loss):
    eta = tracked([[0.31, 0.53], [1.4, -0.9], [-3.5, 4.7]])
    y, step = tracked([[0.2, 0.6], [0.7, 0.1], [0.4, 0.9]]), tracked([0.8, 0.3, 1.7])
    assert gradcheck(loss, (eta, y))
    assert gradcheck(loss.prox, (eta, y, step))
    exact = y.detach().clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(exact, y).sum() + loss.prox(exact, y, 1.0).sum(), exact)
    assert gradient.isfinite().all()


@pytest.mark.parametrize("graph", [graphs.Complete(5), random_graph(5)], ids=["all", "list"])
def test_objective_is_differentiable(graph, rng):
    y, x = rng.normal(size=(2, 5, 1))

    def objective(theta, beta, lam):
        return ft.Problem(y, x, fusion=penalties.MCP(lam), graph=graph)(theta, beta)

    assert gradcheck(objective, (tracked(rng.normal(size=5)), tracked([0.3]), tracked(0.6)))


def test_lam_can_be_a_parameter_and_the_solver_still_runs():
    penalty = penalties.MCP(torch.nn.Parameter(torch.tensor(0.5)))
    penalty(torch.tensor([[9.0]])).backward()
    assert [p.grad for p in penalty.parameters()] == [1.5]
    problem = ft.Problem([0.0, 0.1, 5.0], fusion=penalty)
    assert same_partition(ft.Solver().solve(problem).labels, [0, 0, 1])
    assert ft.Solver().path(problem)[-1].n_groups == 1
