"""Convex problems reach CVXPY's objective, under every scheme that accepts them."""

import numpy as np
import oracle
import pytest
import torch
from designs import grouped, name_of, random_graph, same_partition

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch.splitting import ADMM, IRLS, LLA, Sorted, WorkingSet

LOSSES = [losses.Squared(), losses.Huber(0.5), losses.L1(), losses.Quantile(0.3)]


def assert_optimal(problem, *schemes):
    best = oracle.optimum(problem)
    solutions = [ft.Solver(scheme).solve(problem) for scheme in schemes]
    assert [solution.objective for solution in solutions] == pytest.approx(
        [best] * len(schemes), rel=1e-6
    )
    return solutions


@pytest.mark.parametrize("lam", [0.005, 0.03, 1.0])
@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
def test_intercepts(loss, lam):
    problem = ft.Problem(*grouped()[:2], loss=loss, fusion=penalties.L1(lam))
    assert_optimal(
        problem, Sorted(), ADMM(), LLA(ADMM()), IRLS(ADMM()), IRLS(Sorted()), WorkingSet()
    )


@pytest.mark.parametrize("listed", [False, True], ids=["all", "list"])
@pytest.mark.parametrize(("d", "q"), [(1, 2), (2, 1), (2, 2)])
@pytest.mark.parametrize("grouping", ["group", "component"])
@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
@pytest.mark.grid
def test_slopes_and_many_responses(loss, grouping, d, q, listed):
    problem = ft.Problem(
        *grouped(d=d, q=q)[:3],
        loss=loss,
        fusion=penalties.L1(0.1 if listed else 0.04, grouping),
        graph=random_graph(24) if listed else None,
    )
    assert_optimal(problem, WorkingSet(), ADMM(), *([IRLS(ADMM())] if loss.smooth else []))


@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
def test_weights_offsets_and_a_scaled_graph(loss, rng):
    problem = ft.Problem(
        *grouped()[:2],
        loss=loss,
        fusion=penalties.L1(0.001),
        graph=graphs.Complete(24, weight=24),
        sample_weight=np.r_[0, rng.uniform(0.2, 3, 23)],
        offset=rng.normal(size=24),
    )
    assert_optimal(problem, Sorted(), ADMM(), IRLS(ADMM()), WorkingSet())


def test_large_sparse_graph():
    y = grouped(300, p=0, q=2).y
    assert_optimal(ft.Problem(y, fusion=penalties.L1(0.5), graph=graphs.knn(y, 5, 0.5)), ADMM())


def test_the_papers_fixed_step():
    assert_optimal(ft.Problem(*grouped()[:2], fusion=penalties.L1(0.1)), ADMM(rho=1.0))


@pytest.mark.parametrize("loss", LOSSES[:2], ids=name_of)
def test_sorted_route_and_edges_give_the_same_point(loss):
    y, x = grouped(200)[:2]
    problem = ft.Problem(
        y, x, loss=loss, fusion=penalties.L1(0.0025 if loss is LOSSES[1] else 0.016)
    )
    line, edges = (ft.Solver(scheme, tol=1e-9).solve(problem) for scheme in (Sorted(), ADMM()))
    assert 1 < line.n_groups < 190
    assert same_partition(line.labels, edges.labels)
    assert line.objective == pytest.approx(edges.objective, rel=1e-10)
    torch.testing.assert_close(line.beta, edges.beta, rtol=0, atol=1e-6)


@pytest.mark.parametrize("scheme", [Sorted(), ADMM(), IRLS(ADMM()), WorkingSet()], ids=name_of)
@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
def test_float32(loss, scheme):
    problem = ft.Problem(*grouped()[:2], loss=loss, fusion=penalties.L1(0.03))
    best = oracle.optimum(problem)
    solution = ft.Solver(scheme).solve(problem.to(torch.float32))
    problem.to(torch.float64)
    assert solution.theta.dtype == solution.beta.dtype == torch.float32
    assert solution.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("scheme", [Sorted(), ADMM(), WorkingSet()], ids=name_of)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_accuracy_does_not_depend_on_units(unit, scheme):
    y, x = grouped()[:2]
    best = oracle.optimum(ft.Problem(y, x, fusion=penalties.L1(0.1)))
    problem = ft.Problem(unit * (y + 1e3), (x + 1e5) * [1e-4, 1e4], fusion=penalties.L1(0.1 * unit))
    assert ft.Solver(scheme).solve(problem).objective == pytest.approx(unit**2 * best, rel=1e-6)
