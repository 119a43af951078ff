"""The schemes and closed forms that only the estimators use, against the general solver."""

import numpy as np
import pytest
import torch
from designs import grouped, name_of, random_graph, same_partition

from fusiontorch import Problem, Solver, graphs, losses, penalties
from fusiontorch._data.rows import Rows
from fusiontorch._fitting.shifts import settle, witten_lam
from fusiontorch._proposals.published.two_penalties import corner
from fusiontorch._proposals.starts import ridge_fusion
from fusiontorch.splitting import ADMM, Agglomeration
from fusiontorch.splitting._merging import Merging


def test_agglomeration_follows_the_path_of_convex_clustering():
    points = grouped(40, p=0, q=2).y
    problem = Problem(points, fusion=penalties.L1(1.0), graph=graphs.knn(points, 5, connected=True))
    path = Solver(Agglomeration(), tol=1e-4).path(problem, n_lams=20)
    for ours, best in zip(path[::3], Solver(ADMM()).path(problem, path.lams[::3]), strict=True):
        assert ours.objective == pytest.approx(best.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("loss", "d", "q", "graph"),
    [
        (losses.Squared(), 1, 2, graphs.Complete(24, 0.5)),
        (losses.Huber(0.5), 2, 2, random_graph(24)),
        (losses.L1(), 1, 2, random_graph(24)),
        (losses.Quantile(0.3), 2, 1, random_graph(24)),
    ],
    ids=name_of,
)
def test_agglomeration_finds_the_minimum_that_keeps_its_groups(loss, d, q, graph, rng):
    data, options = grouped(d=d, q=q), {"loss": loss, "sample_weight": rng.uniform(0.5, 2, 24)}
    problem = Problem(data.y, data.x, data.z, fusion=penalties.L1(1.0), graph=graph, **options)
    path = Solver(Agglomeration(), tol=1e-4, max_iter=10**5).path(problem, n_lams=20)
    assert (np.diff(path.n_groups) <= 0).all()
    ours = next(solution for solution in path if solution.n_groups <= 12)
    inside = ours.labels[graph.edges].diff()[:, 0] == 0
    tied = graphs.from_edges(24, graph.edges, graph.weights + 20 * inside / ours.lam)
    held = Problem(data.y, data.x, data.z, fusion=penalties.L1(ours.lam), graph=tied, **options)
    assert ours.n_groups > 1
    assert ours.objective == pytest.approx(held(ours.theta, ours.beta).item(), rel=3e-4)
    assert ours.objective == pytest.approx(Solver(ADMM()).solve(held).objective, rel=3e-4)


def test_agglomeration_has_the_oracle_property():
    data = grouped(60, q=2, gap=10)
    solution = Solver(Agglomeration()).solve(Problem(data.y, data.x, fusion=penalties.MCP(2.0)))
    oracle = np.linalg.lstsq(np.column_stack([np.eye(3)[data.labels], data.x]), data.y)[0]
    assert same_partition(solution.labels, data.labels)
    np.testing.assert_allclose(solution.beta, oracle[3:], atol=1e-5)


@pytest.mark.parametrize(("far", "n_groups"), [(8.0, 1), (100.0, 2)])
def test_merging_is_kept_only_if_the_objective_falls(far, n_groups):
    points = np.r_[np.linspace(0, 0.5, 30), far][:, None] * [1, 0]
    problem = Problem(points, loss=losses.Huber())
    plain, merged = (
        Solver(s).solve(problem) for s in (Agglomeration(), Merging(Agglomeration(), 0.2))
    )
    assert (plain.n_groups, merged.n_groups) == (2, n_groups)
    assert merged.objective <= plain.objective


def test_the_default_finds_the_lassos_columns(rng):
    x = rng.normal(size=(30, 50))
    y, x = x[:, :3].sum(1) + 3 * (np.arange(30) % 2), x - x.mean(0)
    terms = {"fusion": penalties.L1(0.05), "sparsity": penalties.L1(4.0)}
    problem = Problem(y, x, loss=losses.Huber(), **terms)
    ours, best = Solver().solve(problem), Solver(ADMM()).solve(problem)
    assert ours.objective == pytest.approx(best.objective, rel=1e-5)
    assert ours.beta.bool().equal(best.beta.bool())


def test_both_largest_lams_leave_one_group_and_no_slopes():
    data = grouped(20, p=4)
    top = corner(Problem(data.y, data.x, loss=losses.Huber()))

    def solve(fusion, sparsity):
        terms = {"fusion": penalties.L1(fusion), "sparsity": penalties.L1(sparsity)}
        return Solver().solve(Problem(data.y, data.x, loss=losses.Huber(), **terms))

    at_top = solve(top.fusion, 1.01 * top.sparsity)
    assert (at_top.n_groups, at_top.beta.any()) == (1, False)
    torch.testing.assert_close(at_top.theta[0], top.intercept, atol=1e-4, rtol=0)
    assert solve(top.fusion, 0.95 * top.sparsity).beta.any()
    assert solve(0.4 * top.fusion, top.sparsity).n_groups > 1


def test_ridge_fusion_matches_the_normal_equations():
    (y, _, z, _), n = grouped(9, d=2, q=2), 9
    design = np.einsum("ij,id->ijd", np.eye(n), z).reshape(n, -1)
    gram = design.T @ design + 0.01 * np.kron(n * np.eye(n) - 1, np.eye(2))
    expected = np.linalg.solve(gram, design.T @ y).reshape(n, 2, 2)
    np.testing.assert_allclose(ridge_fusion(y, z, 0.01), expected)


def test_k_means_with_shifts_settles_on_the_problems_minimum():
    y, x, _, truth = grouped(30, q=2, gap=10)
    y[:2] += 3
    rows = Rows.of_points(y).but(x=x)
    first = np.outer([-10, 0, 10], [1, 1])
    labels, centres, beta, shifts = settle(rows, first, np.zeros((2, 2)), 0 * y, 1.5)
    problem = Problem(
        y, np.c_[x, np.eye(3)[labels, 1:]], fusion=penalties.L1(10.0), shift=penalties.L1(1.5)
    )
    best = Solver(ADMM()).solve(problem)
    np.testing.assert_array_equal(labels, truth)
    np.testing.assert_allclose(shifts, best.shift, atol=1e-4)
    np.testing.assert_allclose(np.r_[beta, centres[1:] - centres[0]], best.beta, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_wittens_lam_is_the_largest_that_passes(seed):
    sizes = np.abs(np.random.default_rng(seed).standard_t(2, 80))
    inside = {lam: sizes[sizes <= lam] for lam in np.sort(sizes)[1:]}
    passing = [lam for lam, s in inside.items() if s.max() <= s.mean() + 3 * s.std(ddof=1)]
    assert witten_lam(sizes) == max(passing) < sizes.max()
