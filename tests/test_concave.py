"""Concave problems are checked by the oracle property and by stationarity, never by objective."""

import cvxpy as cp
import formulas
import numpy as np
import oracle
import pytest
import torch
from designs import grouped, name_of, same_partition
from scipy import optimize
from scipy.spatial.distance import pdist

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch.splitting import ADMM, IRLS, LLA, Continuation, Sorted

LOSSES = [losses.Squared(), losses.Huber(0.2), losses.L1(), losses.Quantile(0.4), losses.Tukey()]
CONCAVE = [penalties.MCP(1.2), penalties.SCAD(1.0)]


def known_label_loss(problem, labels):
    """The least unpenalised loss, with a separate Θ for each true group."""
    y, z = problem.y.numpy(), problem.varying.numpy()
    design = np.hstack([z * (labels == k)[:, None] for k in range(3)] + [problem.common.numpy()])
    if problem.loss.convex:
        coef = cp.Variable((design.shape[1], y.shape[1]))
        cost = cp.sum(oracle.row_losses(problem.loss, design @ coef, y))
        return cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")
    start = np.linalg.lstsq(design, y)[0]
    return optimize.minimize(
        lambda coef: formulas.loss_value(problem.loss, design @ coef.reshape(start.shape), y).sum(),
        start.ravel(),
    ).fun


def assert_oracle(problem, labels, scheme, start=None):
    solution = ft.Solver(scheme).solve(problem, start=start)
    assert same_partition(solution.labels, labels)
    loss = problem.loss(problem.predictor(solution.theta, solution.beta), problem.y).sum().item()
    assert loss == pytest.approx(known_label_loss(problem, labels), rel=1e-5)


@pytest.mark.parametrize("scheme", [None, ADMM(), LLA(ADMM())], ids=name_of)
@pytest.mark.parametrize("penalty", CONCAVE, ids=name_of)
@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
def test_oracle_property_for_intercepts(loss, penalty, scheme):
    data = grouped(36, p=1, gap=12, noise=0.2)
    assert_oracle(ft.Problem(data.y, data.x, loss=loss, fusion=penalty), data.labels, scheme)


@pytest.mark.parametrize("scheme", [None, ADMM(), IRLS(ADMM())], ids=name_of)
@pytest.mark.parametrize("grouping", ["group", "component"])
@pytest.mark.parametrize("loss", [LOSSES[0], LOSSES[1], LOSSES[4]], ids=name_of)
def test_oracle_property_for_many_responses(loss, grouping, scheme):
    data = grouped(36, p=1, q=3, gap=12, noise=0.2)
    problem = ft.Problem(data.y, data.x, loss=loss, fusion=penalties.MCP(1.2, grouping=grouping))
    assert_oracle(problem, data.labels, scheme)


@pytest.mark.parametrize("scheme", [None, ADMM()], ids=name_of)
def test_oracle_property_for_slopes(scheme):
    data = grouped(36, p=0, d=2, gap=12, noise=0.2)
    problem = ft.Problem(data.y, None, data.z, fusion=penalties.MCP(2.0))
    assert_oracle(problem, data.labels, scheme)


@pytest.mark.parametrize("scheme", [None, ADMM(), Continuation(LLA(ADMM()))], ids=name_of)
@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("loss", [LOSSES[0], LOSSES[2], LOSSES[4]], ids=name_of)
def test_oracle_property_for_l0(loss, q, scheme):
    data = grouped(36, p=0, q=q, gap=30, noise=0.2)
    assert_oracle(ft.Problem(data.y, loss=loss, fusion=penalties.L0(1.0)), data.labels, scheme)


@pytest.mark.parametrize("scheme", [Sorted(), ADMM(), LLA(ADMM())], ids=name_of)
@pytest.mark.parametrize("penalty", [penalties.MCP(0.08), penalties.SCAD(0.07)], ids=name_of)
@pytest.mark.parametrize("loss", LOSSES[:3], ids=name_of)
def test_overlapping_groups_end_at_a_stationary_point(loss, penalty, scheme):
    """A point is stationary exactly if it solves the convex problem of its own tangents."""
    y, x = grouped(40, gap=1.5)[:2]
    problem = ft.Problem(y, x, loss=loss, fusion=penalty)
    solution = ft.Solver(scheme, tol=1e-8, max_iter=100_000).solve(problem)
    assert 1 < solution.n_groups < 40
    gaps = pdist(solution.theta[:, 0].numpy())
    slopes = (formulas.profile(penalty, gaps + 1e-8) - formulas.profile(penalty, gaps)) / 1e-8
    graph = graphs.from_edges(40, problem.graph.edges, slopes.clip(0))
    tangent = ft.Problem(y, x, loss=loss, fusion=penalties.L1(1.0), graph=graph)
    reached = tangent(solution.theta, solution.beta).item()
    assert reached == pytest.approx(oracle.optimum(tangent), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("penalty", [penalties.MCP(0.15), penalties.SCAD(0.12)], ids=name_of)
def test_sorted_route_and_edges_take_the_same_lla_steps(penalty):
    problem = ft.Problem(grouped(150, p=0, gap=2).y, fusion=penalty)
    line = ft.Solver(Sorted(), tol=1e-9).solve(problem)
    edges = ft.Solver(LLA(ADMM()), tol=1e-9).solve(problem)
    assert 2 < line.n_groups < 50
    assert same_partition(line.labels, edges.labels)
    torch.testing.assert_close(line.theta, edges.theta, rtol=0, atol=1e-6)


def test_l0_leaves_no_shrinkage_between_crowded_groups():
    y = grouped(100, p=0, gap=1.5).y
    solution = ft.Solver().solve(ft.Problem(y, fusion=penalties.L0(0.002)))
    labels = solution.labels.numpy()
    assert 5 < solution.n_groups < 90
    means = np.bincount(labels, y[:, 0]) / np.bincount(labels)
    np.testing.assert_allclose(solution.theta.ravel(), means[labels], atol=1e-5)
