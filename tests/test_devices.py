"""Solves keep their tensors on the problem's device: a fake one here, and a real one if present."""

import copy
import importlib
from functools import cache
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import oracle
import pytest
import torch
from designs import grouped, in_support, random_graph
from fake_device import DEVICE, FakeDevice, is_remote
from test_extension import FORWARDS, PROFILES, loss_from, penalty_from

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch._kernels import dispatch, launching, reference
from fusiontorch._proposals import paths
from fusiontorch._proposals.routes import routed
from fusiontorch._support.operator import replaced
from fusiontorch.splitting import (
    ADMM,
    AMA,
    LLA,
    Agglomeration,
    Dykstra,
    ProximalGradient,
    WorkingSet,
    _row_solvers,
)

DATA = grouped(10, d=2, q=2)
LISTED = {"graph": random_graph(10)}
CASES = {
    "squared": (ADMM(), {"common": DATA.x, "varying": DATA.z}),
    "huber": (ADMM(), {"loss": losses.Huber(), **LISTED}),
    "terms": (
        ADMM(),
        {
            "common": np.tile(DATA.x, 6) ** np.arange(1, 13).clip(max=2),
            "sparsity": penalties.L1(2),
            "shift": penalties.L1(2),
        },
    ),
    "ama": (AMA(), LISTED),
    "dykstra": (Dykstra(), {}),
    "logistic": (None, {"loss": losses.Logistic(), "common": DATA.x}),
    "iosa": (
        LLA(ProximalGradient(AMA())),
        {"loss": losses.Poisson(), "fusion": penalties.MCP(0.3)},
    ),
    "l0": (None, {"fusion": penalties.L0(0.5, "component")}),
    "own": (
        None,
        {
            "loss": loss_from(FORWARDS["log cosh"]),
            "fusion": penalty_from(PROFILES["exponential"])(0.3),
        },
    ),
}


def build(case, device):
    scheme, options = CASES[case]
    y = torch.tensor(in_support(options.get("loss"), DATA.y)).to(device)
    return scheme, ft.Problem(y, **{"fusion": penalties.L1(0.1), **options})


def test_the_fake_device_catches_strays_and_waits():
    with FakeDevice() as fake:
        remote = torch.ones(3, device=DEVICE)
        assert (2 * remote).sum().item() == 6
        with pytest.raises(RuntimeError, match="mixes devices"):
            remote + torch.ones(3)
    assert fake.waits == 1


def test_hsa_runs_its_path_on_the_device():
    x, y, z, _ = ft.datasets.two_regimes(12, family="poisson", gap=0.6, random_state=0)
    options = {"n_groups": 2, "penalty": "l1", "varying": None, "refine": False}
    with FakeDevice() as fake:
        remote = ft.HSA("poisson", device=DEVICE, **options).fit(x, y, z)
    assert fake.waits
    np.testing.assert_array_equal(remote.labels_, ft.HSA("poisson", **options).fit(x, y, z).labels_)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.grid
def test_a_solve_stays_on_its_device(case):
    with FakeDevice():
        scheme, problem = build(case, DEVICE)
        solution = ft.Solver(scheme, tol=1e-4).solve(problem)
    assert all(map(is_remote, (solution.theta, solution.beta, solution.labels)))
    expected = ft.Solver(scheme).solve(build(case, "cpu")[1])
    assert solution.objective == pytest.approx(expected.objective, rel=1e-3)


@pytest.mark.parametrize("case", ["squared", "huber", "terms", "ama", "dykstra"])
def test_the_host_waits_only_at_checks(case):
    with FakeDevice() as fake, torch.no_grad():
        scheme, problem = build(case, DEVICE)
        state, fake.waits = scheme.start(problem, ft.splitting.unfused(problem)), 0
        for _ in range(5):
            state = scheme(problem, state)
        assert fake.waits == 0
        assert scheme.run(problem, state, 100, 0.0).n_iter == 10
        assert 1 <= fake.waits <= 2


def test_a_large_sparse_graph_needs_no_factor_on_the_host(monkeypatch):
    monkeypatch.setattr(_row_solvers, "_DENSE_ON_DEVICE", 0)
    arguments = {"common": DATA.x, "varying": DATA.z, "fusion": penalties.L1(0.3), **LISTED}
    with FakeDevice():
        solution = ft.Solver().solve(ft.Problem(torch.tensor(DATA.y).to(DEVICE), **arguments))
    assert solution.objective == pytest.approx(
        oracle.optimum(ft.Problem(DATA.y, **arguments)), rel=1e-6
    )


def test_a_larger_card_gives_the_paths_more_rows(monkeypatch):
    X, y, *_ = ft.datasets.two_planes(6000, family="poisson", random_state=0)
    seen = []
    for gigabytes in (1, 16, 80):
        monkeypatch.setattr(paths, "available_bytes", lambda _, free=gigabytes << 30: free)
        glm = ft.HSA("poisson", device=DEVICE)._task(X, y, None).settings
        rows, _, settings, _ = ft.SubgroupRegressor(varying="all", device=DEVICE)._task(X, y, None)
        seen.append([glm.weighting.max_rows, routed(rows, settings).path_rows])
    assert seen[0][0] == 400
    assert (np.diff(seen, axis=0) > 0).all()
    chosen = ft.HSA("poisson", device=DEVICE, max_rows=100)._task(X, y, None).settings
    assert chosen.weighting.max_rows == 100


def test_graphs_and_paths_stay_on_their_device():
    with FakeDevice():
        y = torch.tensor(DATA.y).to(DEVICE)
        for graph in (graphs.gaussian(y, 0.1), graphs.rank(y), graphs.knn(y, 2, connected=True)):
            assert is_remote(graph.edges)
            assert is_remote(graph.weights)
        path = ft.Solver(tol=1e-3).path(ft.Problem(y, graph=graph), n_lams=4)
    assert path[-1].n_groups == 1


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("scheme", [WorkingSet(), Agglomeration()], ids=str)
@pytest.mark.grid
def test_a_working_set_solves_on_the_device(scheme, case):
    lams = [0.03, 0.1, 0.3]
    with FakeDevice() as fake:
        problem = build(case, DEVICE)[1]
        path = list(ft.Solver(scheme, tol=1e-5).path(problem, lams))
        assert all(map(is_remote, (path[-1].theta, path[-1].beta, path[-1].labels)))
        assert fake.operations > 10 * fake.waits
        found = path[-1]
        objective = replaced(problem, fusion=problem.fusion._at(0.3))(
            found.theta, found.beta, found.shift
        )
        assert found.objective == pytest.approx(objective.item())
    expected = ft.Solver(scheme).path(build(case, "cpu")[1], lams)
    for ours, theirs in zip(path, expected, strict=True):
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-3)


def test_a_working_set_lists_no_pairs_of_many_groups_on_the_device(monkeypatch):
    monkeypatch.setattr(_row_solvers, "_DENSE_ON_DEVICE", 5)
    lams, kinds = np.geomspace(0.01, 2, 12), set()
    solver = ft.Solver(WorkingSet(), callbacks=[lambda _, s: kinds.add(type(s.memory).__name__)])
    with FakeDevice():
        path = list(solver.path(build("dykstra", DEVICE)[1], lams))
    assert kinds == {"_Handed", "_Memory"}
    expected = ft.Solver().path(build("dykstra", "cpu")[1], lams)
    np.testing.assert_allclose([s.objective for s in path], [s.objective for s in expected], 1e-5)


@pytest.mark.parametrize("case", ["terms", "l0", "huber"])
def test_deterministic_algorithms_suffice(case, request):
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    torch.use_deterministic_algorithms(True)
    assert dispatch.backend_for(OnCuda) is reference
    with FakeDevice():
        path = ft.Solver(tol=1e-2).path(build(case, DEVICE)[1], n_lams=3)
        with pytest.raises(RuntimeError, match="no deterministic"):
            path[0].theta.median(0)
    assert path[-1].n_groups == 1


class OnCuda:
    device, dtype = torch.device("cuda"), torch.float32


@pytest.fixture
def card(monkeypatch):
    """A GPU whose tensors are on the CPU, for the interpreter."""
    pytest.importorskip("triton")
    card, tensor = {"capability": (8, 0)}, torch.tensor
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: card["capability"])
    if not torch.cuda.is_available():
        monkeypatch.setattr(torch, "tensor", lambda values, device: tensor(values))
    monkeypatch.setattr(dispatch, "_triton_kernels", cache(dispatch._triton_kernels.__wrapped__))
    return card


def test_cuda_tensors_choose_triton_unless_it_is_off_or_missing(card, monkeypatch):
    assert dispatch.backend_for(OnCuda).__name__ == "fusiontorch._kernels.sweep_triton"
    monkeypatch.setenv("FUSIONTORCH_TRITON", "0")
    assert dispatch.backend_for(OnCuda) is reference
    monkeypatch.delenv("FUSIONTORCH_TRITON")
    dispatch._triton_kernels.cache_clear()
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert dispatch.backend_for(OnCuda) is reference


@pytest.mark.parametrize("cause", ["this is sm_61", "Failed to find C compiler"])
def test_triton_that_cannot_run_gives_way_with_one_warning(cause, card, monkeypatch):
    card["capability"] = (6, 1) if "sm_" in cause else (8, 0)
    monkeypatch.setattr(launching, "launch", Mock(side_effect=RuntimeError(cause)))
    with pytest.warns(UserWarning, match=f"{cause}.*FUSIONTORCH_TRITON=0") as caught:
        assert dispatch.backend_for(OnCuda) is dispatch.backend_for(OnCuda) is reference
    assert len(caught) == 1


def test_the_gpu_benchmark_runs_and_checks(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    benchmark = importlib.import_module("gpu")
    with FakeDevice():
        assert benchmark.compare("meta", [24, 20, 25], warm=False)
    assert capsys.readouterr().out.count("| yes |") == 6
    wrong = [("work", 2, lambda device: (1.0, [0, device == "cpu"]))]
    monkeypatch.setattr(benchmark, "workloads", lambda: wrong)
    assert not benchmark.compare("meta", [])


def test_a_missing_gpu_is_a_clear_error():
    problem = ft.Problem([0.0, 1.0])
    for move in (lambda: problem.to("cuda:99"), lambda: problem.cuda(99)):
        with pytest.raises(ValueError, match=r'CUDA is not available.*Use "cpu"'):
            move()


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("case", CASES)
def test_a_real_gpu_agrees_with_the_cpu(case, dtype):
    scheme, problem = build(case, "cuda")
    solution = ft.Solver(scheme).solve(copy.deepcopy(problem).to(dtype))
    assert solution.theta.is_cuda
    expected = ft.Solver(scheme).solve(build(case, "cpu")[1].to(torch.float64))
    assert solution.objective == pytest.approx(
        expected.objective, rel=1e-6 if dtype == torch.float64 else 1e-3
    )
