"""What a solve asks of a GPU: its operations, its waits and its memory, on the fake device."""

import numpy as np
import pytest
import torch
from designs import grouped, in_support, name_of, random_graph
from fake_device import DEVICE, FakeDevice

import fusiontorch as ft
from fusiontorch import losses, penalties
from fusiontorch.splitting import ADMM, AMA, LLA, _anderson, _edges, _nested, _row_solvers, unfused

with_kernels = pytest.importorskip("fake_kernels").with_kernels

BUILT_IN = [getattr(losses, name)() for name in losses.__all__ if name not in ("Loss", "Interval")]


def on_device(n, loss=None, dtype=torch.float64, **terms):
    data = grouped(n, d=2, q=2)
    y = torch.tensor(in_support(loss, data.y), dtype=dtype).to(DEVICE)
    return ft.Problem(y, data.x, data.z, loss=loss, **terms)


@torch.no_grad()
def operations_in_an_iteration(fake, problem):
    steps = ADMM().start(problem, unfused(problem)).memory.steps
    counts = []
    for iterations in (1, 2):
        fake.operations = fake.waits = 0
        steps(iterations)
        counts.append(fake.operations)
        assert not fake.waits
    return counts[1] - counts[0]


@pytest.mark.parametrize("loss", BUILT_IN, ids=name_of)
def test_an_iteration_takes_few_operations(loss, monkeypatch):
    most = {"units": np.arange(12) // 2, "sparsity": penalties.L1(1.0), "dtype": torch.float32}
    with with_kernels() as fake:
        assert operations_in_an_iteration(fake, on_device(12, loss)) == 5
        most["fusion"] = penalties.MCP(0.5, grouping="component")
        assert operations_in_an_iteration(fake, on_device(12, loss, **most)) == 8
    with with_kernels(interpreted=False) as fake:
        assert operations_in_an_iteration(fake, on_device(12, loss)) == 5
        assert operations_in_an_iteration(fake, on_device(12, loss, graph=random_graph(12))) == 5
        monkeypatch.setattr(_row_solvers, "_DENSE_ON_DEVICE", 0)
        line = ft.graphs.from_edges(40, np.c_[:39, 1:40])
        assert operations_in_an_iteration(fake, on_device(40, loss, graph=line)) == 17


@torch.no_grad()
def test_a_round_of_lla_takes_no_more_for_more_rows(monkeypatch):
    monkeypatch.setattr(_nested, "_MAX_INNER", 1)
    counts = []
    for n in (20, 1200):
        with with_kernels(interpreted=False) as fake:
            problem, scheme = on_device(n, fusion=penalties.SCAD(0.5)), LLA(ADMM(rho=1.0))
            state = scheme(problem, scheme.start(problem, unfused(problem)))
            fake.operations = fake.waits = 0
            scheme(problem, state)
            counts.append((fake.operations, fake.waits))
    assert counts[0] == counts[1] <= (100, 10)


def test_a_poisson_fit_of_400_rows_takes_few_operations_and_waits():
    X, y, *_ = ft.datasets.two_planes(400, family="poisson", random_state=0)
    with with_kernels(interpreted=False) as fake:
        remote = ft.HSA("poisson", device=DEVICE).fit(X, y)
    assert 1000 < fake.operations <= 25_000
    assert fake.waits <= 1000
    np.testing.assert_array_equal(remote.labels_, ft.HSA("poisson").fit(X, y).labels_)


@torch.no_grad()
def test_lla_holds_no_slopes_on_the_device(monkeypatch):
    monkeypatch.setattr(_anderson, "_MAX_ENTRIES", 0)
    with with_kernels() as fake:
        monkeypatch.setattr("fusiontorch._kernels.launching.launch", lambda *_: None)
        problem, scheme = on_device(1000, fusion=penalties.MCP(0.5)), LLA(ADMM())
        scheme(problem, scheme(problem, scheme.start(problem, unfused(problem))))
        monkeypatch.undo()
    assert 4 * 8 < fake.peak / problem.graph.n_edges < 4 * 8 + 4  # the duals, of four coordinates


def test_a_whole_fit_through_the_kernels_gives_the_cpus_labels():
    X, y, z, _ = ft.datasets.two_regimes(12, family="poisson", gap=0.6, random_state=0)
    options = {"n_groups": 2, "penalty": "l1", "varying": None, "refine": False}  # the path decides
    with with_kernels():
        remote = ft.HSA("poisson", device=DEVICE, **options).fit(X, y, z)
    np.testing.assert_array_equal(remote.labels_, ft.HSA("poisson", **options).fit(X, y, z).labels_)


@pytest.mark.filterwarnings("ignore::fusiontorch.ConvergenceWarning")
@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("scheme", [ADMM(), LLA(ADMM()), AMA()], ids=str)
def test_the_memory_guard_asks_for_what_a_path_holds(scheme, history, monkeypatch, rng):
    """The peak grows by no more for each edge than the guard asks, and by over half of that."""
    asked, peaks, sizes = [], [], (500, 700)
    monkeypatch.setattr(_edges, "require_room", lambda _, size, device: asked.append(size))
    monkeypatch.setattr(_anderson, "_MAX_ENTRIES", history << 30)
    monkeypatch.setattr(_nested, "_MAX_INNER", 40)
    monkeypatch.setattr("fusiontorch._kernels.reference.BLOCK_EDGES", 4096)
    fusion = (penalties.MCP if isinstance(scheme, LLA) else penalties.L1)(1.0)
    solver = ft.Solver(scheme, max_iter=3 if isinstance(scheme, LLA) else 60)
    for n in sizes:
        with FakeDevice() as fake:
            solver.path(ft.Problem(rng.normal(size=n), fusion=fusion), [1e-3, 2e-3])
        peaks.append(fake.peak)
    measured = np.diff(peaks).item() / np.diff([n * (n - 1) / 2 for n in sizes]).item()
    assert max(asked) / 2 < measured <= max(asked) + 1
