"""Rows that share one Θ."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
import torch
from designs import name_of, random_graph, random_problem

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties, splitting
from fusiontorch.splitting import (
    ADMM,
    AMA,
    IRLS,
    LLA,
    Dykstra,
    ProximalGradient,
    Sorted,
    WorkingSet,
)

SCHEMES = [
    *(ADMM(), AMA(), Dykstra(), Sorted(), IRLS(ADMM()), ProximalGradient(AMA())),
    *(ProximalGradient(Sorted()), WorkingSet(), WorkingSet(ADMM()), LLA(WorkingSet())),
]


def panel(count=12, seed=0):
    """Unbalanced and unsorted, with two groups of units."""
    rng = np.random.default_rng(seed)
    units = rng.permutation(np.arange(count).repeat(rng.integers(1, 6, count)))
    z, x = np.c_[np.ones(len(units)), rng.normal(size=len(units))], rng.normal(size=len(units))
    return 6.0 * (units % 2) + x + 0.2 * rng.normal(size=len(units)), x, z, units


@pytest.mark.parametrize("kind", ["means", "covariate", "slopes", "shift"])
@pytest.mark.parametrize("listed", [False, True], ids=["all", "list"])
@pytest.mark.grid
def test_every_scheme_solves_it_or_names_one_that_does(kind, listed):
    y, x, z, units = panel()
    arguments = {
        "means": {"sample_weight": np.abs(x) + 0.1},
        "covariate": {"common": x, "loss": losses.Huber(0.5)},
        "slopes": {"common": x, "varying": z},
        "shift": {"common": x, "shift": penalties.L1(0.3)},
    }[kind]
    graph = random_graph(12) if listed else None
    problem = ft.Problem(y, fusion=penalties.L1(0.2), graph=graph, units=units, **arguments)
    best = oracle.optimum(problem)
    for scheme in SCHEMES:
        if scheme.objection(problem):
            with pytest.raises(ft.UnsupportedProblemError, match=r"Use WorkingSet\(\)"):
                ft.Solver(scheme).solve(problem)
            continue
        solution = ft.Solver(scheme).solve(problem)
        assert solution.objective == pytest.approx(best, rel=1e-6), scheme
        assert len(solution.theta) == len(solution.labels) == 12


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.grid
def test_admm_matches_cvxpy_on_random_panels(seed):
    problem = random_problem(seed, choices=[losses.Huber(0.5), losses.Poisson()], with_units=True)
    assert ft.Solver(ADMM()).solve(problem).objective == pytest.approx(
        oracle.optimum(problem), rel=1e-6
    )


@pytest.mark.parametrize(
    "convert",
    [list, np.array, pd.Series, pd.Categorical, lambda names: pd.DataFrame({"who": names})],
    ids=["list", "array", "series", "categorical", "frame"],
)
def test_units_are_numbered_in_sorted_order(convert):
    apart = graphs.from_edges(3, [])
    problem = ft.Problem([9.0, 1, 11, 5], units=convert(["c", "a", "c", "b"]), graph=apart)
    assert (problem.unit_names.tolist(), problem.units.tolist()) == (["a", "b", "c"], [2, 0, 2, 1])
    assert ft.Solver().solve(problem).theta.ravel().tolist() == pytest.approx([1, 5, 10])


@pytest.mark.parametrize(
    "labels",
    [
        torch.tensor([70, -3, 70]),
        [(2, "x"), (1, "y"), (2, "x")],
        pd.to_datetime(["2021-05-01", "2020-01-01", "2021-05-01"]),
        [2**60 + 1, 2**60, 2**60 + 1],
    ],
    ids=["tensor", "tuples", "dates", "long numbers"],
)
def test_any_labels_will_do(labels):
    assert ft.Problem([0.0, 1, 2], units=labels).units.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"units": ["a", None, "b"]}, "missing label at row 1"),
        ({"units": ["a", "b", float("nan")]}, "missing label at row 2"),
        ({"units": pd.array([pd.NA, 1, 1], dtype="Int64")}, "missing label at row 0"),
        ({"units": np.ma.masked_equal([1, 2, 2], 1)}, "missing label at row 0"),
        ({"units": [1, 2]}, "one label for each of the 3 rows"),
        ({"units": [1, "a", 1]}, "cannot be sorted"),
        ({"units": [1, 2, 1], "graph": graphs.Complete(3)}, "3 nodes but there are 2 units"),
    ],
)
def test_bad_units_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.Problem([0.0, 1, 2], **arguments)


@pytest.mark.parametrize("fusion", [penalties.MCP(1), penalties.L0(1)], ids=name_of)
def test_a_path_finds_the_groups_of_units(fusion):
    y, x, _, units = panel(30)
    path = ft.Solver().path(ft.Problem(y, x, fusion=fusion, units=units), n_lams=15)
    assert any(solution.labels.tolist() == [0, 1] * 15 for solution in path)
    assert path[0].n_groups > 10 > path[-1].n_groups == 1


@pytest.mark.parametrize(
    "fusion", [penalties.MCP(0.6), penalties.L1(1e-5)], ids=["concave", "convex"]
)
def test_all_pairs_of_many_units_need_no_edges(fusion, monkeypatch):
    y, x, _, units = panel(20_000)
    monkeypatch.setattr("fusiontorch._support.memory.available_bytes", lambda device: 2**28)
    solution = ft.Solver(tol=1e-4).solve(ft.Problem(y, x, fusion=fusion, units=units))
    theta = solution.theta.ravel()
    assert theta[::2].max() + 3 < theta[1::2].min()
    assert solution.beta.item() == pytest.approx(1, abs=0.01)


def test_panels_share_a_batch():
    problems = [
        ft.Problem(y, x, z, fusion=penalties.L1(0.3), units=units)
        for y, x, z, units in (panel(5 + seed, seed) for seed in range(3))
    ]
    for problem, solution in zip(
        problems, ft.Solver().solve_many(problems, batch_size=3), strict=True
    ):
        assert solution.objective == pytest.approx(oracle.optimum(problem), rel=1e-6)


def test_a_scheme_of_ones_own_must_declare_that_it_takes_units():
    class Idle(splitting.Scheme):
        def forward(self, problem, state):
            return state

    with pytest.raises(ft.UnsupportedProblemError, match=r"takes_units.*Use WorkingSet"):
        ft.Solver(Idle()).solve(ft.Problem([0.0, 1, 2], units=[1, 2, 1]))


def test_pickles_from_before_units_still_solve():
    problem, scheme = ft.Problem([[0.0, 0], [0.1, 0], [9, 9]]), splitting.Agglomeration()
    del problem._buffers["units"], vars(scheme)["inner"]
    problem, scheme = pickle.loads(pickle.dumps((problem, scheme)))
    assert ft.Solver(scheme).solve(problem).labels.tolist() == [0, 0, 1]
