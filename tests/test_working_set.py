"""`WorkingSet` against CVXPY and `LLA`, on random problems and on paths where groups must split."""

import numpy as np
import oracle
import pytest
import torch
from designs import ALL_LOSSES, grouped, name_of, random_graph, random_problem, same_partition
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch._kernels import cholesky, cuts, flows, majorise
from fusiontorch._support.operator import replaced
from fusiontorch.losses._rounded import Rounded
from fusiontorch.splitting import ADMM, LLA, Agglomeration, Contraction, WorkingSet

CONCAVE = [
    penalties.MCP,
    penalties.SCAD,
    lambda lam, grouping: penalties.Log(lam, 0.5, grouping),
    lambda lam, grouping: penalties.TruncatedL1(lam, 1.0, grouping),
]


class AccurateADMM(ADMM):
    """`LLA` solves its first tangents roughly, which can jolt it out of a shallow local minimum."""

    def run(self, problem, state, max_iter, tol):
        return super().run(problem, state, max_iter, 1e-9)


def at(problem, lam):
    return replaced(problem, fusion=penalties.L1(lam, problem.fusion.grouping))


def value(problem, solution):
    return problem(solution.theta, solution.beta, solution.shift).item()


def assert_optimal(problem, solution):
    assert solution.converged
    assert not solution.approximate
    assert solution.objective == pytest.approx(value(problem, solution), rel=1e-9)
    assert solution.objective == pytest.approx(oracle.optimum(problem), rel=1e-6)


@pytest.mark.parametrize("seed", range(150))
@pytest.mark.grid
def test_random_convex_problems_match_cvxpy(seed):
    problem = random_problem(seed)
    solver, lam = ft.Solver(WorkingSet()), problem.fusion.lam.item()
    cold, warm = solver.solve(problem), solver.path(problem, [lam / 4, lam / 2, lam])[-1]
    assert_optimal(problem, cold)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.grid
@pytest.mark.filterwarnings("ignore:LLA.* did not converge")
def test_lla_cannot_improve_on_random_concave_problems(seed):
    problem = random_problem(seed, CONCAVE[seed % 4], ALL_LOSSES)
    lam = problem.fusion.lam.item()
    solution = ft.Solver(WorkingSet()).path(problem, [lam / 2, lam])[-1]
    assert solution.objective == pytest.approx(value(problem, solution), rel=1e-9)
    again = ft.Solver(LLA(AccurateADMM()), max_iter=2).solve(problem, start=solution)
    assert again.objective >= solution.objective - 1e-6 * abs(solution.objective)


@pytest.mark.parametrize("seed", range(200, 245))
@pytest.mark.grid
def test_a_start_with_every_unit_fused_splits_to_the_optimum(seed):
    problem = random_problem(seed)
    fused = ft.Solver(WorkingSet()).solve(at(problem, 1e3))
    assert fused.n_groups == 1
    assert_optimal(problem, ft.Solver(WorkingSet()).solve(problem, start=fused))


@pytest.mark.parametrize(
    ("q", "grouping"), [(1, "group"), (2, "group"), (2, "component"), (8, "group")]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_group_splits_along_a_rising_path(seed, q, grouping):
    """Rows 0 and 1 meet first, and then their strong ties to two far clumps pull them apart."""
    rng = np.random.default_rng(seed)
    y = np.r_[-0.1, 0.1, rng.normal(20, 1, 5), rng.normal(-20, 1, 5)][:, None] * np.ones(q)
    clump = random_graph(5, seed=seed).edges.numpy()
    edges = np.r_[[[0, 1], [0, 2], [1, 7]], clump + 2, clump + 7]
    graph = graphs.from_edges(12, edges, np.r_[1, 3, 3, np.ones(2 * len(clump))])
    problem = ft.Problem(y, fusion=penalties.L1(1.0, grouping), graph=graph)
    lams = np.array([0.035, 1.0]) * (q**0.5 if grouping == "group" else 1)
    first, second = ft.Solver().path(problem, lams)
    assert first.labels[0] == first.labels[1]
    assert second.labels[0] != second.labels[1]
    assert_optimal(at(problem, second.lam), second)
    assert ft.Solver(Agglomeration()).path(problem, lams)[1].objective > second.objective + 1


@pytest.mark.parametrize("seed", range(300, 312))
@pytest.mark.grid
def test_another_scheme_can_solve_the_contracted_problems(seed):
    problem = random_problem(seed, choices=[losses.Squared(), losses.Huber(), losses.Poisson()])
    fused = ft.Solver().solve(at(problem, 1e3))
    assert_optimal(problem, ft.Solver(WorkingSet(ADMM())).solve(problem, start=fused))


@pytest.mark.parametrize(("q", "grouping"), [(1, "group"), (2, "group"), (2, "component")])
def test_the_ascent_for_large_clustering_matches_cvxpy(q, grouping, monkeypatch, rng):
    monkeypatch.setattr("fusiontorch.splitting._working_set.ascent._MANY_UNITS", 1)
    monkeypatch.setattr("fusiontorch.splitting._working_set.partition._CACHED_UNITS", 1)
    sites, units = rng.uniform(size=(150, 2)), np.arange(200) % 150
    y = 3.0 * (sites[units, :q] > 0.5) + rng.normal(size=(200, q))
    options = {"graph": graphs.knn(sites, 5), "sample_weight": rng.uniform(0.5, 2, 200)}
    problem = ft.Problem(y, fusion=penalties.L1(1.0, grouping), units=units, **options)
    for solution in ft.Solver().path(problem, [0.0, 0.3, 1.5]):
        assert_optimal(at(problem, solution.lam), solution)


@pytest.mark.parametrize("seed", range(400, 424))
@pytest.mark.grid
def test_reordering_the_units_for_the_cache_changes_nothing(seed, monkeypatch):
    problem = random_problem(seed)
    solver = ft.Solver(WorkingSet(ADMM() if seed % 6 == 5 else None))
    plain = solver.solve(problem)
    monkeypatch.setattr("fusiontorch.splitting._working_set.partition._CACHED_UNITS", 1)
    reordered = solver.solve(problem)
    assert_optimal(problem, reordered)
    assert reordered.labels.tolist() == plain.labels.tolist()


@pytest.mark.parametrize("q", [1, 2])
def test_a_factor_of_few_edges_is_enough(q):
    y, x = grouped(70, q=q, gap=2)[:2]
    problem = ft.Problem(y, x, loss=losses.Huber(), fusion=penalties.L1(0.018))
    solution = ft.Solver(WorkingSet()).solve(problem)
    assert 1 < solution.n_groups < 70
    assert_optimal(problem, solution)


@pytest.mark.parametrize("loss", [losses.Huber(), losses.Poisson()], ids=name_of)
def test_a_loose_tolerance_comes_close(loss, rng):
    sites = rng.uniform(size=(80, 2))
    z = np.c_[np.ones(80), rng.normal(size=80)]
    y = rng.poisson(np.exp(1 + z[:, 1] * (sites[:, 0] > 0.5)))
    problem = ft.Problem(y, None, z, loss=loss, fusion=penalties.L1(1), graph=graphs.knn(sites, 5))
    assert ft.Solver(tol=1e-3).solve(problem).objective == pytest.approx(
        oracle.optimum(problem), rel=1e-3
    )


@pytest.mark.parametrize(
    "terms", [{"sparsity": penalties.SCAD(9.0)}, {"shift": penalties.L1(2.0)}], ids=name_of
)
def test_many_scalars_on_all_pairs_need_no_edges(terms, monkeypatch):
    data = grouped(20_000, gap=12, noise=0.2)
    monkeypatch.setattr("fusiontorch._support.memory.available_bytes", lambda device: 2**28)
    solution = ft.Solver().solve(ft.Problem(data.y, data.x, **terms))
    assert len(np.unique(3 * solution.labels.numpy() + data.labels)) == solution.n_groups == 3


def test_pairs_that_cannot_fit_are_refused(monkeypatch, rng):
    monkeypatch.setattr("fusiontorch._support.memory.available_bytes", lambda device: 2**28)
    with pytest.raises(ft.ProblemTooLargeError, match=r"graphs\.knn"):
        ft.Solver().solve(ft.Problem(rng.normal(size=(20_000, 2)), fusion=penalties.L1(1e-6)))


@pytest.mark.parametrize(
    "profile",
    [
        lambda self, t: self.lam * (t + t**2),
        lambda self, t: self.lam * (t - 0.5).clamp_min(0),
        lambda self, t: 1 + self.lam * t,
    ],
    ids=["elastic net", "dead zone", "raised"],
)
@pytest.mark.parametrize("listed", [False, True], ids=["all", "list"])
def test_a_convex_profile_of_ones_own_matches_admm(profile, listed):
    fusion = type("Own", (penalties.Penalty,), {"profile": profile})(0.1)
    y, graph = grouped(8, p=0, gap=1).y, random_graph(8) if listed else None
    ours, theirs = (
        ft.Solver(scheme).solve(ft.Problem(y, fusion=fusion, graph=graph))
        for scheme in (WorkingSet(), ADMM())
    )
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)


def test_a_kinked_loss_of_ones_own_matches_cvxpy():
    forward = {"forward": lambda self, eta, y: (y - eta).abs().sum(1)}
    y, fusion = grouped(6, p=0).y, penalties.L1(0.3)
    own = ft.Problem(y, loss=type("Own", (losses.Loss,), forward)(), fusion=fusion)
    best = oracle.optimum(ft.Problem(y, loss=losses.L1(), fusion=fusion))
    assert ft.Solver(WorkingSet()).solve(own).objective == pytest.approx(best, rel=1e-6)


def test_a_rounded_quantile_loss_matches_admm():
    loss = Rounded(losses.Quantile(0.2), 0.5)
    problem = ft.Problem(*grouped()[:2], loss=loss, fusion=penalties.L1(0.02))
    ours, theirs = (ft.Solver(scheme).solve(problem) for scheme in (WorkingSet(), ADMM()))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)


def test_it_takes_l0_by_itself():
    data = grouped(18, p=0, q=2, gap=20, noise=0.1)
    solution = ft.Solver(WorkingSet()).solve(ft.Problem(data.y, fusion=penalties.L0(1.0)))
    assert same_partition(solution.labels, data.labels)


@pytest.mark.parametrize("loss", [losses.Logistic(), losses.Poisson()], ids=name_of)
def test_a_separated_group_stops_promptly_and_says_why(loss):
    y = np.r_[np.zeros(12), np.arange(24) % 4 > 0]
    problem = ft.Problem(y, loss=loss, fusion=penalties.MCP(0.2), units=np.arange(36) // 4)
    with pytest.warns(ft.ConvergenceWarning, match=r"No minimum exists: 1 group\(s\) are separ"):
        solution = ft.Solver().solve(problem)
    assert solution.labels.tolist() == [0] * 3 + [1] * 6
    assert -30 < solution.theta[0] < -10
    assert solution.n_iter < 40
    problem.fusion = penalties.L1(0.05)
    assert not ft.Solver().solve(problem).note


def test_a_covariate_that_separates_all_rows_is_noted():
    x = np.linspace(-1, 1, 20)
    problem = ft.Problem(x > 0, x, loss=losses.Logistic(), fusion=penalties.L1(5.0))
    with pytest.warns(ft.ConvergenceWarning, match="drop the covariate"):
        assert ft.Solver(WorkingSet()).solve(problem).beta.isfinite().all()


def test_an_exactly_fitted_tiny_group_stops_promptly_and_says_why():
    data = grouped(36, p=0, d=2, gap=12, noise=0.2)
    whole = ft.Solver().solve(ft.Problem(data.y, None, data.z, fusion=penalties.MCP(2.0)))
    data.y[0] = 500
    solution = ft.Solver().solve(ft.Problem(data.y, None, data.z, fusion=penalties.MCP(2.0)))
    assert (solution.theta[0, :, 0].numpy() @ data.z[0]) == pytest.approx(500)
    assert solution.n_iter < 40
    assert solution.note.startswith("1 group(s) have too few distinct rows")
    assert not whole.note


@pytest.mark.parametrize(
    ("module", "kernel", "scheme", "tol"),
    [(majorise, "descend", Agglomeration(), 1e-3), (flows, "sweep", Contraction(), 1e-6)],
    ids=["sketch", "sweeps"],
)
def test_long_kernels_return_to_python_often(module, kernel, scheme, tol, monkeypatch, rng):
    """That is when Ctrl-C is seen. A small allowance stands in for a large problem."""
    y, counts, inner = rng.normal(size=(200, 2)), [], getattr(module, kernel)
    problem = ft.Problem(y, rng.normal(size=200), fusion=penalties.L1(0.3), graph=graphs.knn(y, 5))
    monkeypatch.setattr(module, kernel, lambda *args: counts.append(args[-1]) or inner(*args))
    whole = ft.Solver(scheme, tol).solve(problem)
    assert min(counts) > 1
    counts.clear()
    monkeypatch.setattr("fusiontorch.splitting._base._NANOSECONDS_PER_CALL", 1)
    assert ft.Solver(scheme, tol).solve(problem).objective == pytest.approx(
        whole.objective, rel=1e-3
    )
    assert set(counts) == {1}


@pytest.mark.parametrize("seed", range(5))
def test_the_sparse_factor_solves_like_numpy(seed):
    rng, graph = np.random.default_rng(seed), random_graph(40, 0.08, seed)
    heads, tails = graph.edges.numpy().T.astype(np.uint32, order="C")
    matrix = np.diag(graph.degree().numpy() + rng.random(40))
    matrix[heads, tails] = matrix[tails, heads] = -graph.weights.numpy()
    order, (i, j) = cholesky.minimum_degree(40, heads, tails, np.inf), np.tril(matrix).nonzero()
    starts, rows, places = cholesky.analyse(40, *np.sort([order[i], order[j]], axis=0))
    values, sides = np.bincount(places, matrix[i, j], len(rows)), rng.normal(size=(2, 40))
    cholesky.factorise(starts, rows, values)
    found = cholesky.solve(starts, rows, values, order, sides)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, sides.T).T, atol=1e-10)
    assert not len(cholesky.minimum_degree(40, heads, tails, 10.0))


@pytest.mark.parametrize("seed", range(10))
def test_pushing_moves_as_much_as_scipys_maximum_flow(seed):
    rng = np.random.default_rng(seed)
    heads, tails = random_graph(30, 0.05, seed).edges.numpy().T.astype(np.uint32, order="C")
    capacity, supply = rng.integers(1, 5, len(heads)), rng.integers(-9, 10, 30)
    matrix = np.zeros((32, 32), np.int32)
    matrix[heads, tails] = matrix[tails, heads] = capacity
    matrix[30, :30], matrix[:30, 31] = supply.clip(0), (-supply).clip(0)
    excess, room, heights = 1.0 * supply, 1.0 * capacity.repeat(2), np.empty(30, np.int64)
    while not cuts.push(*cuts.arcs(30, heads, tails), room, excess, 1e-9, heights):
        pass
    most, sinks = maximum_flow(sparse.csr_array(matrix), 30, 31).flow_value, heights < 30
    assert supply.clip(0).sum() - excess.clip(0).sum() == most
    side = np.r_[sinks, False, True]
    assert matrix[~side][:, side].sum() == most


def test_threads_share_the_edges_and_give_the_same_bits(monkeypatch):
    problem = ft.Problem(grouped(40, p=0, q=2).y, fusion=penalties.L1(0.1))
    monkeypatch.setattr("fusiontorch.splitting._working_set.terms._STRETCH", 400)
    solutions = []
    for threads in (1, 3):
        with monkeypatch.context() as patch:
            patch.setattr("torch.get_num_threads", lambda threads=threads: threads)
            solutions.append(ft.Solver().solve(problem))
    assert torch.equal(solutions[0].theta, solutions[1].theta)
    assert_optimal(problem, solutions[1])


def test_float32_comes_back_as_float32():
    problem = random_problem(3)
    best, solution = oracle.optimum(problem), ft.Solver().solve(problem.to(torch.float32))
    assert solution.theta.dtype == solution.beta.dtype == torch.float32
    assert solution.objective == pytest.approx(best, rel=1e-4)
