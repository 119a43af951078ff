"""The CUDA kernels: on a GPU if there is one, and otherwise in Triton's interpreter."""

import collections
import os
import subprocess
import sys

import oracle
import pytest
import torch
from designs import all_penalties, grouped, name_of, random_graph

import fusiontorch as ft
from fusiontorch import _kernels, losses, penalties
from fusiontorch._kernels import dispatch, reference

cuda = pytest.importorskip("fusiontorch._kernels.sweep_triton")

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
PENALTIES = all_penalties(0.6)[:5]
DTYPES = [torch.float64, torch.float32]


@pytest.fixture
def launches(monkeypatch):
    """Sends every tensor to the Triton kernels, and counts their calls."""
    counts = collections.Counter()
    monkeypatch.setattr(dispatch, "backend_for", lambda tensor: cuda)
    for name in ("prox", "sweep"):
        kernel = getattr(cuda, name)
        monkeypatch.setattr(
            cuda, name, lambda *a, kernel=kernel, name=name: counts.update([name]) or kernel(*a)
        )
    return counts


@pytest.mark.parametrize("dtype", DTYPES, ids=name_of)
@pytest.mark.parametrize("penalty", PENALTIES + all_penalties(0.6, "component")[:5], ids=name_of)
def test_prox_matches_the_reference(penalty, dtype, launches, rng):
    x = torch.tensor(2 * rng.normal(size=(300, 3)), dtype=dtype, device=DEVICE)
    steps = torch.tensor(rng.lognormal(0, 1.5, 300), dtype=dtype, device=DEVICE)
    x[0] = 0
    expected = penalty.prox(x.clone().requires_grad_(), steps).detach()  # autograd takes torch
    tolerance = 50 * torch.finfo(dtype).eps
    torch.testing.assert_close(penalty.prox(x, steps), expected, rtol=tolerance, atol=tolerance)
    assert launches == {"prox": 1}


@pytest.mark.parametrize("dtype", DTYPES, ids=name_of)
@pytest.mark.parametrize(("k", "step"), [(1, 0.3), (3, 7.0)])
@pytest.mark.parametrize("listed", [False, True], ids=["all", "list"])
@pytest.mark.parametrize("penalty", [*PENALTIES, "slopes"], ids=name_of)
def test_sweep_matches_the_reference(penalty, listed, k, step, dtype, launches, rng):
    n = 41  # more than one tile, and more than one block of edges
    graph = (random_graph(n, 0.4) if listed else ft.graphs.Complete(n)).to(DEVICE, dtype)
    theta, dual = (
        torch.tensor(rng.normal(size=(k, m))).to(DEVICE, dtype) for m in (n, graph.n_edges)
    )
    rule = torch.tensor(rng.random(graph.n_edges)) if penalty == "slopes" else penalty._table()
    fast, plain = (_kernels.Sweep(theta, *graph._listed(), step, rule) for _ in range(2))
    plain.backend, plain_dual = reference, dual.clone()
    tolerance = {"rtol": 0, "atol": 8 * n * torch.finfo(dtype).eps}
    torch.testing.assert_close(fast(theta, dual), plain(theta, plain_dual), **tolerance)
    torch.testing.assert_close(dual, plain_dual, **tolerance)
    assert launches == {"sweep": 1}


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
    solution = ft.Solver(ft.splitting.IRLS()).solve(problem.to(DEVICE))  # a GPU's default
    assert solution.objective == pytest.approx(best, rel=1e-6)
    assert 1 < solution.n_groups < 16
    assert launches["sweep"] == launches["prox"] > 20


COMPILE = """
import itertools, triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from fusiontorch._kernels import sweep_triton

sweeps = [{"K": 3, "SEGMENTS": 3}, {"K": 1, "SEGMENTS": 0}]
kernels = [(sweep_triton._prox, {"K": 3, "PIECES": 3, "BLOCK": sweep_triton._BLOCK})]
kernels += [(sweep_triton._sweep_pairs, {**sweep, "TILE": sweep_triton._TILE}) for sweep in sweeps]
kernels += [(sweep_triton._sweep_list, {**sweep, "BLOCK": sweep_triton._BLOCK}) for sweep in sweeps]
for (kernel, constants), real, arch in itertools.product(kernels, ("fp32", "fp64"), (80, 90)):
    kinds = {"rows": "i32", "n": "i32", "m": "i64", "edges": "*i64"}
    kinds |= dict.fromkeys(constants, "constexpr")
    signature = {name: kinds.get(name, f"*{real}") for name in kernel.arg_names}
    source = ASTSource(kernel, signature, constants)
    built = triton.compile(source, target=GPUTarget("cuda", arch, 32))
    print(built.asm["cubin"][:4] == b"\\x7fELF" and f".target sm_{arch}" in built.asm["ptx"])
"""


def test_kernels_compile_to_cubins_for_sm_80_and_sm_90(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", COMPILE], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["True"] * 20, done.stderr
