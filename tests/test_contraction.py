"""Contracted paths against plain ones and CVXPY, and how paths are stored."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from oracle import optimum

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch.splitting import ADMM, IRLS, LLA, Agglomeration, Contraction

N = 40


def make(kind, lam=1.0):
    rng, side = np.random.default_rng(0), np.arange(N) % 2
    points, x = 3 * side[:, None] + rng.normal(size=(N, 2)), rng.normal(30, 2, (N, 2))
    z = np.column_stack([np.ones(N), rng.normal(size=N)])
    eta = (z * np.array([[0.0, 1.0], [1.0, -1.0]])[side]).sum(1)
    near = graphs.knn(points, 4, 0.2, connected=True)
    weight = rng.random(N) * (np.arange(N) > 2)
    arguments = {
        "all pairs": {"y": points},
        "neighbours": {"y": points + 1e4, "graph": near},
        "weights": {"y": points, "graph": near, "sample_weight": weight, "offset": x},
        "covariates": {"y": points + x, "common": x, "graph": near},
        "slopes": {"y": eta + 0.3 * rng.normal(size=N), "varying": z, "graph": graphs.rank(side)},
        "huber": {"y": points, "graph": near, "loss": losses.Huber(0.5)},
        "poisson": {
            "y": rng.poisson(np.exp(eta)),
            "varying": z,
            "graph": near,
            "loss": losses.Poisson(),
        },
    }
    return ft.Problem(**arguments[kind], fusion=penalties.L1(lam))


KINDS = ["all pairs", "neighbours", "weights", "covariates", "slopes", "huber", "poisson"]


@pytest.mark.parametrize("kind", KINDS)
def test_contracted_and_plain_paths_agree(kind):
    problem = make(kind)
    scheme = Contraction() if isinstance(problem.loss, losses.Squared) else IRLS(Contraction())
    plain = ft.Solver(IRLS(ADMM()) if kind == "poisson" else ADMM()).path(problem, n_lams=6)
    contracted = ft.Solver(scheme).path(problem, plain.lams)
    torch.testing.assert_close(contracted.objectives, plain.objectives, rtol=2e-6, atol=0)
    for ours, theirs in zip(contracted, plain, strict=True):
        assert not ours.approximate
        assert make(kind, ours.lam)(ours.theta, ours.beta).item() == pytest.approx(ours.objective)
        counted = problem.sample_weight > 0
        fits = (problem.predictor(s.theta, s.beta)[counted] for s in (ours, theirs))
        torch.testing.assert_close(*fits, rtol=0, atol=5e-3)
    assert contracted[-1].n_groups == 1 < contracted[0].n_groups


@pytest.mark.parametrize("kind", ["neighbours", "covariates"])
def test_one_distant_lam_matches_cvxpy(kind):
    problem = make(kind, lam=0.7)
    solution = ft.Solver(Contraction(), tol=1e-7).solve(problem)
    assert solution.objective == pytest.approx(optimum(problem), rel=1e-5)


def test_the_check_splits_a_group_that_a_hierarchy_keeps():
    # Rows 0 and 1 meet first, and then their strong ties to rows 2 and 3 pull them apart.
    graph = graphs.from_edges(4, [[0, 1], [0, 2], [1, 3]], [1.0, 3.0, 3.0])
    problem = ft.Problem([-0.1, 0.1, 20.0, -20.0], fusion=penalties.L1(1.0), graph=graph)
    lams = [0.025, 1.0]
    plain = ft.Solver(ADMM()).path(problem, lams)
    checked = ft.Solver(Contraction()).path(problem, lams)
    hierarchy = ft.Solver(Contraction(check=False)).path(problem, lams)
    assert [s.labels.tolist() for s in checked] == [[0, 0, 1, 2], [0, 1, 2, 3]]
    torch.testing.assert_close(checked[1].theta, plain[1].theta, rtol=0, atol=1e-4)
    assert hierarchy[1].n_groups == 3
    assert hierarchy[1].approximate
    assert hierarchy[1].objective > checked[1].objective + 1


def test_concave_penalties_enter_through_lla():
    problem = make("neighbours")
    problem.fusion = penalties.MCP(0.6)
    ours, theirs = (ft.Solver(LLA(inner)).solve(problem) for inner in (Contraction(), ADMM()))
    assert ours.labels.tolist() == theirs.labels.tolist()
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)


def test_float32_and_a_graph_without_edges():
    y = torch.tensor([[0.0, 1.0], [2.0, 3.0]])
    problem = ft.Problem(y, fusion=penalties.L1(1.0), graph=graphs.from_edges(2, []))
    torch.testing.assert_close(ft.Solver(Contraction()).solve(problem).theta[:, 0], y)


def test_stopping_short_warns():
    with pytest.warns(ft.ConvergenceWarning):
        solution = ft.Solver(Contraction(), 1e-12, max_iter=1).solve(make("covariates", 0.5))
    assert not solution.converged


def test_convex_clustering_by_the_estimator_is_the_minimiser():
    problem = make("neighbours")
    model = ft.FusionClustering(
        loss="squared", penalty="l1", graph=problem.graph, covariance="identity", criterion="mbic"
    ).fit(problem.y)
    for solution in model.path_[::20]:
        at_lam = make("neighbours", solution.lam)
        assert not solution.approximate
        assert at_lam(solution.theta).item() <= ft.Solver().solve(at_lam).objective * (1 + 2e-4)


def test_agglomeration_finds_the_oracle_fit_and_says_that_it_may_not(rng):
    labels = np.arange(60) % 3
    points = 10.0 * labels[:, None] + rng.normal(0, 0.3, (60, 2))
    solution = ft.Solver(Agglomeration()).solve(ft.Problem(points))
    means = np.array([points[labels == k].mean(0) for k in labels])
    np.testing.assert_allclose(solution.theta[:, 0], means, atol=1e-5)
    assert solution.approximate


def test_a_path_takes_space_for_its_groups_and_not_its_rows(rng):
    points = rng.normal(size=(6000, 3))
    problem = ft.Problem(points, fusion=penalties.L1(1.0), graph=graphs.knn(points, 8))
    path = ft.Solver(Contraction(check=False), 1e-4).path(problem, np.linspace(0.5, 20, 200))
    each_group = 3 * 8 + 2 * 4  # its Θ, and the labels of at most two atoms
    allowed = each_group * path.n_groups.sum() + 2000 * len(path)
    assert len(pickle.dumps(path)) < allowed < 0.1 * len(path) * points.nbytes


def test_a_path_returns_the_solutions_that_it_was_given(rng):
    like = ft.Solver().solve(ft.Problem([0.0, 1.0]))
    labels, solutions = torch.arange(300), []
    for count in (300, 290, 100, 99, 99, 5, 120, 1):
        labels = torch.from_numpy(rng.integers(count, size=300))[labels]  # merges
        labels[rng.integers(300, size=2)] = torch.tensor([300, 301])  # and splits
        _, labels = labels.unique(return_inverse=True)
        levels = torch.from_numpy(rng.normal(size=(int(labels.max()) + 1, 2, 1)))
        solutions.append(replace(like, theta=levels[labels], labels=labels, n_groups=len(levels)))
        labels = labels % 300
    solutions.append(replace(solutions[-1], theta=torch.randn(300, 2, 1)))  # unequal in a group
    path = pickle.loads(pickle.dumps(ft.Path(solutions)))
    for stored, given in zip(path[::-1], solutions[::-1], strict=True):
        assert torch.equal(stored.theta, given.theta)
        assert torch.equal(stored.labels, given.labels)
    assert path.index(path[3]) == 3
