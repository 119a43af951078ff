import numpy as np
import psutil
import pytest
import sklearn.exceptions
import torch
from designs import grouped, name_of, random_graph, same_partition

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch.splitting import ADMM, IRLS, LLA, Sorted, WorkingSet

SCHEMES = [None, ADMM(), LLA(ADMM()), IRLS(ADMM()), WorkingSet()]


@pytest.fixture
def problem():
    return ft.Problem(*grouped()[:2], loss=losses.Huber(), fusion=penalties.L1(0.03))


def test_solution_has_the_documented_shapes():
    solution = ft.Solver().solve(ft.Problem(grouped(d=2, q=3).y, None, grouped(d=2).z))
    assert solution.theta.shape == (24, 2, 3)
    assert solution.beta.shape == (0, 3)
    assert solution.shift is None
    assert solution.n_groups == len(solution.theta.unique(dim=0)) == solution.labels.max() + 1


@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_stopping_short_warns(problem, scheme):
    with pytest.warns(ft.ConvergenceWarning, match="Raise max_iter") as caught:
        solution = ft.Solver(scheme, tol=1e-12, max_iter=2).solve(problem)
    assert (solution.converged, solution.n_iter) == (False, 2)
    assert caught[0].filename == __file__
    assert issubclass(caught[0].category, sklearn.exceptions.ConvergenceWarning)


def test_callbacks_see_every_check_and_can_stop(problem):
    seen = []
    solution = ft.Solver(ADMM(), callbacks=[lambda check, _: seen.append(check)]).solve(problem)
    assert tuple(seen) == solution.history
    assert seen[0].residual > 1e-6 >= seen[-1].residual
    assert seen[-1].n_iter == solution.n_iter
    with pytest.warns(ft.ConvergenceWarning):
        stopped = ft.Solver(ADMM(), callbacks=[lambda check, _: check.n_iter >= 20]).solve(problem)
    assert stopped.n_iter == 20


@pytest.mark.parametrize("scheme", [Sorted(), *SCHEMES[1:]], ids=name_of)
def test_calling_a_scheme_by_hand_converges(problem, scheme):
    state = scheme.start(problem, ft.splitting.unfused(problem))
    for _ in range(40 if hasattr(scheme, "inner") else 1500):
        state = scheme(problem, state)
    best = ft.Solver().solve(problem).objective
    assert problem(state.theta, state.beta).item() == pytest.approx(best, rel=1e-5)


def test_a_solution_restarts_where_it_ended(problem):
    first = ft.Solver().solve(problem)
    theta = first.theta.clone()
    assert ft.Solver().solve(problem, start=first).n_iter <= 3 < first.n_iter
    assert torch.equal(first.theta, theta)


@pytest.mark.parametrize(
    ("arguments", "scheme", "cure"),
    [
        ({"y": grouped(q=2).y}, Sorted(), r"one response.*Use WorkingSet\(\)"),
        ({"graph": random_graph(24)}, Sorted(), r"all pairs.*Use WorkingSet\(\)"),
        ({"loss": losses.Tukey()}, Sorted(), r"Use IRLS\(Sorted\(\)\)"),
        ({"fusion": penalties.L0(1)}, LLA(ADMM()), r"no finite slope.*Use Continuation"),
        ({}, LLA(Sorted()), r"Use Sorted\(\)"),
    ],
)
def test_a_scheme_that_cannot_names_one_that_can(arguments, scheme, cure):
    with pytest.raises(ft.UnsupportedProblemError, match=cure):
        ft.Solver(scheme).solve(ft.Problem(**{"y": grouped().y, **arguments}))


@pytest.mark.parametrize("scheme", SCHEMES[1:-1], ids=name_of)
def test_edges_that_cannot_fit_are_refused_before_allocation(scheme, rng):
    problem = ft.Problem(rng.normal(size=1_000_000))
    before = psutil.Process().memory_info().rss
    with pytest.raises(ft.ProblemTooLargeError, match=r"499,999,500,000 edges.*graphs\.knn"):
        ft.Solver(scheme).solve(problem)
    assert psutil.Process().memory_info().rss - before < 2**29


def test_the_default_needs_no_edges_for_a_million_intercepts():
    data = grouped(1_000_000, gap=12, noise=0.2)
    solution = ft.Solver().solve(ft.Problem(data.y, data.x))
    assert solution.n_groups == 3
    assert len(np.unique(3 * solution.labels.numpy() + data.labels)) == 3


@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
@pytest.mark.parametrize("loss", [losses.Squared(), losses.L1(), losses.Tukey()], ids=name_of)
@pytest.mark.parametrize(
    ("y", "labels"),
    [
        ([3.0], [0]),
        ([0.0, 9.0], [0, 1]),
        ([7.0] * 5, [0] * 5),
        ([0.0] * 3, [0] * 3),
        ([1, 9, 1, 9], [0, 1, 0, 1]),
    ],
    ids=["one row", "two rows", "constant", "zero", "duplicates"],
)
def test_degenerate_data_get_the_right_answer(y, labels, loss, scheme):
    solution = ft.Solver(scheme).solve(ft.Problem(y, loss=loss))
    assert solution.labels.tolist() == labels
    assert solution.theta.ravel().tolist() == pytest.approx(y)


@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_an_exact_fit_is_one_group(scheme):
    x = grouped().x
    solution = ft.Solver(scheme).solve(ft.Problem(5 + x @ [2, -1], x))
    assert solution.n_groups == 1
    assert solution.beta.ravel().tolist() == pytest.approx([2, -1])


@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_a_wild_outlier_does_not_blur_the_groups(scheme):
    data = grouped(p=0, gap=12, noise=0.2)
    data.y[0], data.labels[0] = 1e8, 3
    assert same_partition(ft.Solver(scheme).solve(ft.Problem(data.y)).labels, data.labels)


def test_no_edges_leave_every_row_alone():
    problem = ft.Problem(*grouped()[:2], graph=graphs.from_edges(24, []))
    solution = ft.Solver().solve(problem)
    assert (solution.n_groups, solution.objective) == (24, pytest.approx(0, abs=1e-12))


@pytest.mark.parametrize("scheme", [Sorted(), ADMM(), WorkingSet()], ids=name_of)
def test_a_nan_is_an_error_not_an_answer(problem, scheme):
    start = ft.splitting.unfused(problem)
    problem.y[3] = torch.nan
    with pytest.raises(FloatingPointError, match="not finite"):
        ft.Solver(scheme).solve(problem, start=start)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ft.Solver("admm"), "scheme must be a Scheme"),
        (lambda: ft.Solver(ADMM), "scheme must be a Scheme"),
        (lambda: ft.Solver(tol=0), "tol must be greater than 0"),
        (lambda: ft.Solver(max_iter=0), "max_iter must be a whole number"),
        (lambda: ADMM(rho=-1), "rho must be greater than 0"),
        (lambda: LLA("admm"), "inner must be a Scheme"),
        (lambda: WorkingSet("admm"), "inner must be a Scheme"),
        (lambda: ft.Solver().solve([1.0, 2.0]), "problem must be a fusiontorch.Problem"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("loss", [losses.Squared(), losses.Poisson()], ids=name_of)
@pytest.mark.parametrize("penalty", [penalties.L1(1e18), penalties.MCP(1e18)], ids=name_of)
def test_a_huge_lam_gives_the_pooled_fit(penalty, loss):
    solution = ft.Solver().solve(ft.Problem([0.0, 1.0, 5.0], loss=loss, fusion=penalty))
    mean = solution.theta.exp() if isinstance(loss, losses.Poisson) else solution.theta
    assert mean.ravel().tolist() == pytest.approx([2, 2, 2])


@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_the_response_of_a_row_without_weight_has_no_say(scheme):
    problem = ft.Problem([0, 0.1, 5, 5.1, -1e9], sample_weight=[1, 1, 1, 1, 0])
    solution = ft.Solver(scheme).solve(problem)
    assert solution.n_groups == 2
    assert solution.theta.ravel()[:4].tolist() == pytest.approx([0.05, 0.05, 5.05, 5.05], abs=1e-5)


@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        ("loss", losses.Poisson(), "outside the support"),
        ("graph", graphs.Complete(5), "graph has 5 rows"),
        ("fusion", penalties.MCP(1e200), "Is lam too large"),
    ],
)
def test_swapped_parts_are_checked(problem, part, value, message):
    setattr(problem, part, value)
    with pytest.raises(ValueError, match=message):
        ft.Solver().solve(problem)
