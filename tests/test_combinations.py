"""Every loss with every penalty, and every convex combination under every scheme."""

import itertools
import re
from pathlib import Path

import numpy as np
import oracle
import pytest
import torch
from designs import (
    ALL_LOSSES,
    CONVEX_LOSSES,
    all_penalties,
    grouped,
    in_support,
    name_of,
    random_graph,
    same_partition,
)

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties, splitting
from fusiontorch.splitting import ADMM, AMA, IRLS, LLA, Dykstra, ProximalGradient, Sorted

SCHEMES = [
    None,
    Sorted(),
    ADMM(),
    AMA(),
    AMA(accelerated=False),
    Dykstra(),
    IRLS(ADMM()),
    IRLS(AMA()),
    IRLS(Dykstra()),
    ProximalGradient(ADMM()),
    ProximalGradient(AMA()),
    ProximalGradient(Dykstra(), accelerated=False),
    LLA(ProximalGradient(AMA())),
]


def assert_optimal_or_redirected(problem, schemes):
    best = oracle.optimum(problem)
    for scheme in schemes:
        try:
            solution = ft.Solver(scheme).solve(problem)
        except ft.UnsupportedProblemError as error:
            named = str(error).partition("Use ")[2].partition(", which")[0]
            assert named == str(ft.Solver().scheme_for(problem))
        else:
            assert solution.objective == pytest.approx(best, rel=1e-6), scheme


def assert_locally_optimal(problem, solution):
    """No small move of one row, one whole group or one common coefficient lowers the objective."""
    rows = [
        *torch.eye(problem.n, dtype=torch.bool),
        *(solution.labels == k for k in range(solution.n_groups)),
    ]
    if isinstance(problem.fusion, penalties.L0) and problem.fusion.grouping == "component":
        rows += [column == value for column in solution.theta[:, 0].T for value in column.unique()]
    with torch.no_grad():
        for nudge in 1e-3 * torch.cat([torch.eye(problem.q), -torch.eye(problem.q)]).double():
            points = [
                (solution.theta + mask[:, None, None] * nudge, solution.beta) for mask in rows
            ]
            points.append((solution.theta, solution.beta + nudge))
            assert min(problem(*point) for point in points) > solution.objective - 2e-5


@pytest.mark.parametrize("grouping", ["group", "component"])
@pytest.mark.parametrize("index", range(6), ids=[type(p).__name__ for p in all_penalties(1)])
@pytest.mark.parametrize("loss", ALL_LOSSES, ids=name_of)
@pytest.mark.grid
def test_default_solver_runs_every_loss_with_every_penalty(loss, index, grouping):
    data = grouped(12, p=1, q=2)
    fusion = all_penalties(0.04 if index == 0 else 0.4, grouping)[index]
    problem = ft.Problem(in_support(loss, data.y), data.x, loss=loss, fusion=fusion)
    solution = ft.Solver().solve(problem)
    assert solution.scheme == str(ft.Solver().scheme_for(problem))
    assert_locally_optimal(problem, solution)


@pytest.mark.parametrize("index", range(6), ids=[type(p).__name__ for p in all_penalties(1)])
@pytest.mark.parametrize("loss", ALL_LOSSES, ids=name_of)
def test_default_solver_runs_every_pair_on_one_response(loss, index):
    data = grouped(12, p=1)
    fusion = all_penalties(0.04 if index == 0 else 0.4)[index]
    problem = ft.Problem(in_support(loss, data.y), data.x, loss=loss, fusion=fusion)
    assert_locally_optimal(problem, ft.Solver().solve(problem))


@pytest.mark.parametrize("grouping", ["group", "component"])
@pytest.mark.parametrize("loss", CONVEX_LOSSES, ids=name_of)
@pytest.mark.grid
def test_convex_clustering_under_every_scheme(loss, grouping):
    y, fusion = in_support(loss, grouped(12, p=0, q=2).y), penalties.L1(0.2, grouping)
    assert_optimal_or_redirected(
        ft.Problem(y, loss=loss, fusion=fusion, graph=random_graph(12)), SCHEMES
    )


@pytest.mark.parametrize("loss", CONVEX_LOSSES, ids=name_of)
@pytest.mark.grid
def test_convex_regression_under_every_scheme(loss, rng):
    data = grouped(12, p=1)
    extras = {"sample_weight": rng.uniform(0.5, 2, 12), "offset": rng.normal(size=12) / 3}
    problem = ft.Problem(
        in_support(loss, data.y), data.x, loss=loss, fusion=penalties.L1(0.04), **extras
    )
    assert_optimal_or_redirected(problem, [*SCHEMES, IRLS(Sorted()), ProximalGradient(Sorted())])


@pytest.mark.parametrize(
    ("p", "terms"),
    [
        (3, {"sparsity": penalties.L1(0.5)}),
        (60, {"sparsity": penalties.L1(1.0)}),
        (1, {"shift": penalties.L1(0.3)}),
        (3, {"sparsity": penalties.L1(0.5, "component"), "shift": penalties.L1(0.3, "component")}),
    ],
    ids=["sparse", "wide", "shift", "both"],
)
@pytest.mark.parametrize("loss", [losses.Squared(), losses.L1(), losses.Poisson()], ids=name_of)
@pytest.mark.grid
def test_sparsity_and_shift_terms(loss, p, terms, rng):
    data = grouped(15, p=1, q=2)
    x = np.column_stack([data.x, 3 + rng.normal(size=(15, p - 1))])
    problem = ft.Problem(in_support(loss, data.y), x, loss=loss, fusion=penalties.L1(0.1), **terms)
    assert_optimal_or_redirected(problem, [None, ProximalGradient(AMA())])


@pytest.mark.parametrize("sparsity", all_penalties(8.0)[1:], ids=name_of)
def test_concave_sparsity_selects_the_true_columns_of_many(sparsity, rng):
    x, labels = rng.normal(size=(60, 300)), np.arange(60) % 2
    y = 4 * labels + x[:, :3] @ [9, -8, 7] + 0.1 * rng.normal(size=60)
    solution = ft.Solver().solve(ft.Problem(y, x, fusion=penalties.MCP(0.6), sparsity=sparsity))
    assert solution.beta.ravel().nonzero().ravel().tolist() == [0, 1, 2]
    assert same_partition(solution.labels, labels)


@pytest.mark.parametrize("shift", all_penalties(2.0), ids=name_of)
def test_a_shift_takes_the_outliers_and_only_those(shift, rng):
    y = 0.3 * rng.normal(size=30) + np.r_[15, -20, np.zeros(28)]
    solution = ft.Solver().solve(ft.Problem(y, fusion=penalties.L1(1.0), shift=shift))
    assert solution.n_groups == 1
    assert solution.shift.ravel().nonzero().ravel().tolist() == [0, 1]


@pytest.mark.parametrize("scheme", [ADMM(), AMA(), Dykstra()], ids=name_of)
def test_disconnected_graph_with_tied_and_isolated_rows(scheme):
    y = np.array([0, 0, 1, 5, 5, 6, 3.0])
    graph = graphs.from_edges(7, [[0, 1], [1, 2], [3, 4], [4, 5]])
    solution = ft.Solver(scheme).solve(ft.Problem(y, fusion=penalties.L1(2.0), graph=graph))
    assert solution.labels.tolist() == [0, 0, 0, 1, 1, 1, 2]
    np.testing.assert_allclose(solution.theta.ravel(), [1 / 3] * 3 + [16 / 3] * 3 + [3], atol=1e-5)


def test_the_duality_gap_bounds_the_error():
    problem = ft.Problem(grouped(q=2, p=0).y, fusion=penalties.L1(0.3), graph=random_graph(24))
    best, scheme = oracle.optimum(problem), AMA(accelerated=False)
    state = scheme.start(problem, splitting.unfused(problem))
    for _ in range(30):
        before, state = state, scheme(problem, state)
        error = 1 - best / problem(state.theta).item()
        assert 0 < error <= scheme.residual(problem, before, state)


@pytest.mark.parametrize("outer", [AMA, ProximalGradient], ids=lambda cls: cls.__name__)
def test_momentum_saves_iterations(outer):
    y, loss = grouped(p=0).y, losses.Squared() if outer is AMA else losses.Poisson()
    problem = ft.Problem(
        in_support(loss, y), loss=loss, fusion=penalties.L1(1.0), graph=random_graph(24, 0.05)
    )
    fast, plain = (ft.Solver(outer(accelerated=flag)).solve(problem) for flag in (True, False))
    assert fast.n_iter < plain.n_iter


def test_a_refusal_also_shows_how_to_keep_the_scheme():
    data = grouped(36, p=1, gap=12, noise=0.2)
    problem = ft.Problem(data.y, data.x, loss=losses.Huber(), fusion=penalties.MCP(1.2))
    with pytest.raises(ft.UnsupportedProblemError, match=r"or LLA\(ProximalGradient\(AMA\(\)\)\)"):
        ft.Solver(AMA()).solve(problem)
    assert same_partition(
        ft.Solver(LLA(ProximalGradient(AMA()))).solve(problem).labels, data.labels
    )


@pytest.mark.parametrize("loss", CONVEX_LOSSES[4:], ids=name_of)
@pytest.mark.parametrize(
    "fusion", [penalties.L1(1), penalties.MCP(1), penalties.Log(1, 0.5)], ids=name_of
)
def test_glm_paths_end_in_one_group(fusion, loss):
    problem = ft.Problem(in_support(loss, grouped(20, p=0).y), loss=loss, fusion=fusion)
    path = ft.Solver().path(problem, n_lams=8)
    assert path[0].n_groups > 3
    assert path[-1].n_groups == 1


def test_a_truncated_path_stops_at_the_groups_out_of_reach():
    data = grouped(p=0, gap=10)
    path = ft.Solver().path(ft.Problem(data.y, fusion=penalties.TruncatedL1(1, tau=3)), n_lams=10)
    assert len(path) == 10
    assert same_partition(path[-1].labels, data.labels)


@pytest.mark.parametrize(("table", "q"), [(0, 2), (1, 1)])
def test_the_docs_table_shows_what_the_solver_picks(table, q):
    page = (Path(__file__).parent.parent / "docs" / "combinations.md").read_text()
    lines = [block for block in page.split("\n\n") if block.startswith("| Loss")][
        table
    ].splitlines()
    header, _, *rows = (
        [re.findall("`(.*?)`", cell) for cell in line.split("|")[1:-1]] for line in lines
    )
    for loss, fusion in itertools.product(ALL_LOSSES, all_penalties(1)):
        row = next(row for row in rows if type(loss).__name__ in row[0])
        column = next(k for k, names in enumerate(header) if type(fusion).__name__ in names)
        problem = ft.Problem(np.full((3, q), 0.5), loss=loss, fusion=fusion)
        assert row[column] == [str(ft.Solver().scheme_for(problem))]
