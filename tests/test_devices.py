"""Solves keep their tensors on the problem's device: a fake one here, and a real one if present."""

import copy

import numpy as np
import oracle
import pytest
import torch
from designs import grouped, in_support, random_graph
from fake_device import DEVICE, FakeDevice, is_remote
from test_extension import FORWARDS, PROFILES, loss_from, penalty_from

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch._kernels import dispatch, reference
from fusiontorch.splitting import ADMM, AMA, LLA, Dykstra, ProximalGradient, _row_solvers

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


def test_graphs_and_paths_stay_on_their_device():
    with FakeDevice():
        y = torch.tensor(DATA.y).to(DEVICE)
        for graph in (graphs.gaussian(y, 0.1), graphs.rank(y), graphs.knn(y, 2, connected=True)):
            assert is_remote(graph.edges)
            assert is_remote(graph.weights)
        path = ft.Solver(tol=1e-3).path(ft.Problem(y, graph=graph), n_lams=4)
    assert path[-1].n_groups == 1


def test_cuda_tensors_choose_triton_or_else_the_reference(monkeypatch):
    class OnCuda:
        device, dtype = torch.device("cuda"), torch.float32

    pytest.importorskip("triton")
    assert dispatch.backend_for(OnCuda).__name__ == "fusiontorch._kernels.sweep_triton"
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr(dispatch, "_triton_kernels", dispatch._triton_kernels.__wrapped__)
    assert dispatch.backend_for(OnCuda) is reference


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
