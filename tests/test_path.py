import pytest
import torch
from designs import grouped, name_of, random_graph, same_partition

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties

PENALTIES = [penalties.L1(1), penalties.MCP(1), penalties.SCAD(1), penalties.L0(1)]
LOSSES = [losses.Squared(), losses.Huber(), losses.L1(), losses.Quantile(0.3), losses.Tukey()]


@pytest.mark.parametrize("penalty", PENALTIES, ids=name_of)
@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
def test_automatic_grid_runs_from_many_groups_to_one(loss, penalty):
    path = ft.Solver().path(ft.Problem(*grouped(60)[:2], loss=loss, fusion=penalty), n_lams=20)
    assert path[0].n_groups > 10
    assert path[-1].n_groups == 1 < path[-2].n_groups
    assert 8 <= len(path) == len(path.lams) <= 35
    assert (path.lams.diff() > 0).all()


@pytest.mark.parametrize("penalty", PENALTIES, ids=name_of)
@pytest.mark.parametrize("listed", [False, True], ids=["all", "list"])
def test_automatic_grid_on_the_edges(listed, penalty):
    graph = random_graph(24) if listed else None
    problem = ft.Problem(*grouped(q=2)[:2], fusion=penalty, graph=graph)
    path = ft.Solver().path(problem, n_lams=12)
    assert path[0].n_groups > 12
    assert path[-1].n_groups == 1


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize("penalty", PENALTIES[1:], ids=name_of)
def test_path_passes_through_the_true_groups_in_any_units(penalty, unit):
    data = grouped(90, gap=6, noise=0.3)
    path = ft.Solver().path(ft.Problem(unit * data.y, data.x, fusion=penalty))
    assert any(same_partition(solution.labels, data.labels) for solution in path)


def test_path_ends_at_the_components_of_a_disconnected_graph():
    data = grouped(p=0, gap=20)
    path = ft.Solver().path(ft.Problem(data.y, graph=graphs.knn(data.y, 5)), n_lams=10)
    assert same_partition(path[-1].labels, data.labels)
    assert path[-2].n_groups > 3


@pytest.mark.parametrize("scheme", [None, ft.splitting.ADMM()], ids=name_of)
def test_given_values_match_single_solves_in_the_order_given(scheme):
    y, x = grouped()[:2]
    problem, lams = ft.Problem(y, x, fusion=penalties.L1(7)), [0.1, 0.0, 5.0, 0.02]
    path = ft.Solver(scheme).path(problem, lams)
    assert path.lams.tolist() == lams
    assert problem.fusion.lam == 7
    for lam, solution in zip(lams, path, strict=True):
        alone = ft.Solver().solve(ft.Problem(y, x, fusion=penalties.L1(lam)))
        assert solution.objective == pytest.approx(alone.objective, rel=1e-6, abs=1e-9)


def test_cold_starts_repeat_single_solves_and_warm_starts_save_work():
    y, x = grouped(200)[:2]
    problem, lams = ft.Problem(y, x), torch.linspace(0.1, 0.3, 20)
    warm, cold = (ft.Solver().path(problem, lams, warm_start=flag) for flag in (True, False))
    alone = ft.Solver().solve(ft.Problem(y, x, fusion=penalties.MCP(cold[9].lam)))
    assert torch.equal(cold[9].theta, alone.theta)
    assert sum(s.n_iter for s in warm) < sum(s.n_iter for s in cold)


def test_progress_goes_to_standard_error_on_request(capsys):
    problem = ft.Problem(grouped().y)
    ft.Solver().path(problem)
    assert capsys.readouterr() == ("", "")
    ft.Solver(progress=True).path(problem)
    out, err = capsys.readouterr()
    assert not out
    assert "100%" in err
    assert "groups=1" in err


def test_one_warning_covers_a_whole_path():
    problem = ft.Problem(*grouped()[:2], fusion=penalties.L1(1))
    with pytest.warns(ft.ConvergenceWarning, match="2 of 2 values") as caught:
        ft.Solver(max_iter=1).path(problem, [0.01, 0.02])
    assert len(caught) == 1


@pytest.mark.parametrize("y", [[1.0], [2.0, 2.0, 2.0], [0.0, 1.0]])
def test_degenerate_paths_end_in_one_group(y):
    assert ft.Solver().path(ft.Problem(y))[-1].n_groups == 1


@pytest.mark.parametrize("lams", [[], [-1.0], [float("nan")], [[1.0, 2.0]]])
def test_bad_grids_are_named(lams):
    with pytest.raises(ValueError, match="lams"):
        ft.Solver().path(ft.Problem([0.0, 1.0]), lams)


def test_an_l1_path_stops_working_once_everything_has_fused(rng):
    problem = ft.Problem(
        rng.normal(size=(20, 2)), rng.normal(size=(20, 1)), fusion=ft.penalties.L1(9.0)
    )
    path, alone = ft.Solver().path(problem, [0.01, 3.0, 9.0]), ft.Solver().solve(problem)
    assert (path[2].n_iter, path[2].lam, path[2].converged) == (0, 9.0, True)
    assert path[2].objective == pytest.approx(alone.objective, rel=1e-6)
    torch.testing.assert_close(path[2].theta, alone.theta, rtol=0, atol=1e-4)
