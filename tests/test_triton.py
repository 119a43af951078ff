"""The CUDA kernels: on a GPU if there is one, and otherwise in Triton's interpreter."""

import collections
import json
import os
import subprocess
import sys

import numpy as np
import oracle
import pytest
import torch
from designs import all_penalties, grouped, in_support, name_of, random_graph

import fusiontorch as ft
from fusiontorch import losses, penalties
from fusiontorch._kernels import dispatch, launching, reference
from fusiontorch._support.operator import replaced
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting import ADMM, _row_solvers, unfused
from fusiontorch.splitting._edge_tangent import EdgeTangent
from fusiontorch.splitting._edges import FusionSweep, edge_pass

cuda = pytest.importorskip("fusiontorch._kernels.sweep_triton")

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
PENALTIES = all_penalties(0.6)[:5]
DTYPES = [torch.float64, torch.float32]
LOSSES = [losses.Squared(), losses.Huber(0.4), losses.L1(), losses.Quantile(0.3), losses.Tukey(2.0)]
LOSSES += [losses.Poisson(), losses.Logistic(), losses.Gamma()]


@pytest.fixture
def launches(monkeypatch):
    """Sends every tensor to the Triton kernels, and counts their launches."""
    counts, launch = collections.Counter(), launching.launch
    monkeypatch.setattr(dispatch, "backend_for", lambda tensor: cuda)
    monkeypatch.setattr(
        launching, "launch", lambda k, *rest: counts.update([k.__name__]) or launch(k, *rest)
    )
    return counts


def in_torch(work):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "backend_for", lambda tensor: reference)
        return work()


@pytest.mark.parametrize("dtype", DTYPES, ids=name_of)
@pytest.mark.parametrize("penalty", PENALTIES + all_penalties(0.6, "component")[:5], ids=name_of)
def test_prox_matches_the_reference(penalty, dtype, launches, rng):
    x = torch.tensor(2 * rng.normal(size=(300, 3)), dtype=dtype, device=DEVICE)
    steps = torch.tensor(rng.lognormal(0, 1.5, 300), dtype=dtype, device=DEVICE)
    x[0] = 0
    expected = penalty.prox(x.clone().requires_grad_(), steps).detach()  # autograd takes torch
    tolerance = 50 * torch.finfo(dtype).eps
    torch.testing.assert_close(penalty.prox(x, steps), expected, rtol=tolerance, atol=tolerance)
    assert launches == {"_prox": 1}


def on_edges(listed, k, grouping, dtype, rng):
    """More than one tile, and more than one block of edges."""
    y, graph = torch.zeros(41, k, dtype=dtype, device=DEVICE), random_graph(41, 0.4)
    problem = ft.Problem(
        y, fusion=penalties.MCP(0.6, grouping=grouping), graph=graph if listed else None
    )
    return problem, *torch.tensor(rng.normal(size=(2, 41, 1, k))).to(y)


@pytest.mark.parametrize("dtype", DTYPES, ids=name_of)
@pytest.mark.parametrize(
    ("k", "grouping", "step"), [(1, "group", 0.3), (3, "group", 7.0), (2, "component", 1.0)]
)
@pytest.mark.parametrize("listed", [False, True], ids=["all", "list"])
@pytest.mark.parametrize("penalty", [*PENALTIES, "slopes", "tangent"], ids=name_of)
def test_sweep_matches_the_reference(penalty, listed, k, grouping, step, dtype, launches, rng):
    problem, theta, anchor = on_edges(listed, k, grouping, dtype, rng)
    m = problem.graph.n_edges
    if penalty == "slopes":
        slopes = torch.tensor(rng.random((m, 1 if grouping == "group" else k))).to(theta)
        fusion = Tangent(slopes, grouping)
    elif penalty == "tangent":
        anchor[1] = anchor[0]
        fusion = EdgeTangent(penalties.SCAD(0.6, grouping=grouping), problem.graph, anchor)
    else:
        fusion = replaced(penalty, grouping=grouping)
    problem, dual = (
        replaced(problem, fusion=fusion),
        torch.tensor(rng.normal(size=(k, m))).to(theta),
    )
    plain_dual, tolerance = dual.clone(), {"rtol": 0, "atol": 330 * torch.finfo(dtype).eps}
    found = FusionSweep(problem, step)(theta, dual)
    assert "slopes" not in vars(fusion)
    expected = in_torch(lambda: FusionSweep(problem, step)(theta, plain_dual))
    torch.testing.assert_close(found, expected, **tolerance)
    torch.testing.assert_close(dual, plain_dual, **tolerance)
    assert launches.total() == 1


@pytest.mark.parametrize("grouping", ["group", "component"])
@pytest.mark.parametrize("listed", [False, True], ids=["all", "list"])
def test_the_change_in_the_slopes_matches_the_reference(listed, grouping, launches, rng):
    problem, anchor, move = on_edges(listed, 2, grouping, torch.float64, rng)
    old, new = (EdgeTangent(problem.fusion, problem.graph, anchor + t * move) for t in (0, 0.1))
    found = edge_pass(replaced(problem, fusion=old), 1.0).cap_change(new.anchor)
    torch.testing.assert_close(found, (new.slopes - old.slopes).abs().max())


def layout(name, loss):
    """Between them they use every kernel, and every form of the linear step."""
    data, units = grouped(270 if name == "many rows" else 23, p=3, d=3, q=3), np.arange(23) % 9
    y, x, z = torch.tensor(in_support(loss, data.y)), data.x, data.z
    weighted = {"sample_weight": 1 + np.arange(23) % 3, "offset": 0.1 * x[:, 0]}
    arguments = {
        "bare": {"y": y[:, :1]},
        "many rows": {"y": y, "common": x},
        "all pairs": {"y": y, "common": x, "varying": z, "graph": ft.graphs.Complete(23, 0.3)},
        "units": {"y": y, "common": x, "varying": z, "units": units, "offset": 0.1 * x},
        "dense": {"y": y, "common": x, "varying": z, "graph": random_graph(23), **weighted},
        "jacobi": {"y": y, "common": x, "varying": z, "graph": random_graph(23)},
        "float32": {"y": y.float(), "common": x, "graph": random_graph(23)},
        "sparse": {"y": y, "common": x, "sparsity": penalties.MCP(3.0)},
        "tangent": {"y": y, "common": x, "sparsity": Tangent(y[:3].abs() + 1, "component")},
    }[name]
    return ft.Problem(**arguments, loss=loss, fusion=penalties.L1(0.1)).to(DEVICE)


LAYOUTS = ["bare", "many rows", "units", "dense", "jacobi", "float32", "sparse", "tangent"]


@pytest.mark.parametrize(
    ("name", "loss"),
    [*(("all pairs", loss) for loss in LOSSES), *zip(LAYOUTS, LOSSES[::-1], strict=True)],
    ids=name_of,
)
@torch.no_grad()
def test_fused_iterations_match_the_reference(name, loss, launches, monkeypatch):
    if name == "jacobi":
        monkeypatch.setattr(
            "fusiontorch.splitting._linear.row_solver", jacobi_for(_row_solvers.row_solver)
        )
    problem, scheme = layout(name, loss), ADMM()

    def iterated():
        memory = scheme.start(problem, unfused(problem)).memory
        outcome = memory.steps(1 if name == "many rows" else 3)
        return memory.variables.flat, outcome.beta, tuple(outcome.readings())

    tolerance = 1e-4 if name == "float32" else 1e-9
    torch.testing.assert_close(iterated(), in_torch(iterated), rtol=tolerance, atol=tolerance)
    assert launches["rows"] == launches["_sweep_pairs"] + launches["_sweep_list"] > 0


def jacobi_for(row_solver):
    def solver(problem, *arguments):
        return row_solver(
            replaced(problem, graph=replaced(problem.graph, _is_shared=True)), *arguments
        )

    return solver


@pytest.mark.parametrize("listed", [False, True], ids=["all", "list"])
@pytest.mark.grid
def test_a_whole_logistic_solve(listed, launches, rng):
    data = grouped(16, p=1, d=2)
    problem = ft.Problem(
        rng.random(16) < 0.5,
        data.x,
        data.z,
        loss=losses.Logistic(),
        fusion=penalties.L1(0.2 if listed else 0.06),
        sparsity=penalties.L1(0.1),
        graph=random_graph(16) if listed else None,
    )
    best = oracle.optimum(problem)
    solution = ft.Solver(ADMM()).solve(problem.to(DEVICE))  # a GPU's default
    assert solution.objective == pytest.approx(best, rel=1e-6)
    assert 1 < solution.n_groups < 16
    assert launches["rows"] == launches["split"] > 20


def test_a_value_that_is_not_finite_is_not_lost(launches):
    problem, scheme = layout("bare", losses.Huber()), ADMM()
    state = scheme.start(problem, unfused(problem))
    state.memory.variables.theta[3] = torch.nan
    with np.errstate(invalid="ignore"):
        assert np.isnan(scheme.run(problem, state, 1, 0.0).residual)


COMPILE = """
import json, sys, triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from fusiontorch._kernels import launching, rows_triton, sweep_triton

for name, arguments, arch in json.load(sys.stdin):
    kernel = getattr(sweep_triton, name, None) or getattr(rows_triton, name)
    signature, constants = {}, {}
    for parameter, value in zip(kernel.params, arguments, strict=True):
        signature[parameter.name] = value if isinstance(value, str) else "i32"
        if parameter.is_constexpr:
            signature[parameter.name], constants[parameter.name] = "constexpr", value
    source = ASTSource(kernel, signature, constants)
    built = triton.compile(source, GPUTarget("cuda", arch, 32), launching.OPTIONS)
    print(built.asm["cubin"][:4] == b"\\x7fELF" and f".target sm_{arch}" in built.asm["ptx"])
"""
POINTERS = {torch.float64: "*fp64", torch.float32: "*fp32", torch.int64: "*i64"}


@pytest.mark.parametrize("arch", [80, 90])
@pytest.mark.grid
@torch.no_grad()
def test_kernels_compile_to_cubins(arch, launches, monkeypatch, tmp_path):
    """Each with the very arguments that solves give it."""
    calls = set()

    def record(kernel, _, *arguments):
        kinds = (POINTERS[a.dtype] if torch.is_tensor(a) else a for a in arguments)
        calls.add((kernel.__name__, tuple(kinds), arch))

    monkeypatch.setattr(launching, "launch", record)
    monkeypatch.setattr(
        "fusiontorch.splitting._linear.row_solver", jacobi_for(_row_solvers.row_solver)
    )
    for name, loss in zip(LAYOUTS, LOSSES, strict=True):
        problem = layout(name, loss)
        state = unfused(problem)
        tangent = EdgeTangent(penalties.MCP(1.0), problem.graph, state.theta)
        if name in ("bare", "float32"):
            problem = replaced(problem, fusion=tangent)
            edge_pass(problem, 1.0).cap_change(state.theta)
            FusionSweep(replaced(problem, fusion=Tangent(tangent.slopes, "group")), 1.0)(
                state.theta, problem.y
            )
            penalties.SCAD(1.0).prox(problem.y)
        ADMM().start(problem, state).memory.steps(1)
    kernels = {"_prox", "_sweep_pairs", "_sweep_list", "rows", "units", "split", "blocks"}
    assert {name for name, *_ in calls} == kernels
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", COMPILE],
        input=json.dumps(list(calls)),
        env=os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["True"] * len(calls), done.stderr
