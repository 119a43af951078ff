"""Many problems at once: in batches, in joblib's workers, on Dask and from threads."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch._support.threads import limited_threads
from fusiontorch.splitting import ADMM, Contraction, Sorted


def replicate(seed, **terms):
    data = ft.datasets.two_responses(14 + seed, upper=7.0, random_state=seed)
    graph = graphs.knn(data.y, 5) if seed % 2 else None
    return ft.Problem(data.y, data.X[:, : seed % 3], graph=graph, **terms)


@pytest.mark.parametrize(
    "terms",
    [
        {"fusion": penalties.L1(0.2), "loss": losses.Huber()},
        {"fusion": penalties.MCP(2.0)},
        {"fusion": penalties.L1(0.3), "sparsity": penalties.L1(2.0), "shift": penalties.L1(2.0)},
    ],
    ids=["robust", "concave", "every term"],
)
def test_a_batch_gives_each_problem_its_own_answer(terms):
    problems = [replicate(seed, **terms) for seed in range(5)]
    problems.insert(2, replicate(2, fusion=penalties.L1(0.1)))  # of another kind
    solutions = ft.Solver().solve_many(problems, batch_size=4)
    assert len({id(solution.history) for solution in solutions}) < 5
    for problem, solution in zip(problems, solutions, strict=True):
        alone = ft.Solver().solve(problem)
        assert solution.objective == pytest.approx(alone.objective, rel=1e-5)
        assert solution.labels.tolist() == alone.labels.tolist()
        torch.testing.assert_close(solution.beta, alone.beta, rtol=0, atol=1e-3)


def test_the_warning_counts_the_problems():
    with pytest.warns(ft.ConvergenceWarning, match="2 of 2 problems"):
        ft.Solver(ADMM(), max_iter=1).solve_many([replicate(0), replicate(1)])


def test_a_local_dask_cluster_gives_the_serial_result():
    from distributed import Client

    problems = [replicate(seed) for seed in range(4)]
    data = ft.datasets.equal_groups(80, random_state=0)
    model = ft.SubgroupRegressor().fit(data.X, data.y)

    def work(n_jobs):
        thetas = [solution.theta for solution in ft.Solver().solve_many(problems, n_jobs=n_jobs)]
        return thetas, model.stability(data.X, data.y, n_resamples=4, n_jobs=n_jobs).coef

    serial = work(None)
    cluster = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    with Client(**cluster, dashboard_address=None) as client, joblib.parallel_config("dask"):
        spread = work(-1)
        assert all(client.run(lambda: "fusiontorch._solve.solver" in sys.modules).values())
    torch.testing.assert_close(spread[0], serial[0], rtol=0, atol=0)
    np.testing.assert_array_equal(spread[1], serial[1])


def test_concurrent_fits_agree_and_restore_the_thread_pools():
    data = ft.datasets.two_responses(60, random_state=0)

    def fit(_):
        return ft.SubgroupRegressor().fit(data.X, data.y).coef_

    expected, pools = fit(None), threadpool_info()
    with ThreadPoolExecutor(3) as threads:
        for coef in threads.map(fit, range(3)):
            np.testing.assert_array_equal(coef, expected)
    assert threadpool_info() == pools


def test_overlapping_limits_end_with_the_last_caller():
    from threadpoolctl import threadpool_limits

    def blas():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = blas(), limited_threads(), limited_threads()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert 1 in blas()
        second.__exit__(None, None, None)
        assert blas() == before


def test_numbas_own_pool_follows_torch_and_survives_threads():
    code = """
from concurrent.futures import ThreadPoolExecutor
import numba, torch, fusiontorch as ft
problem = ft.Problem(ft.datasets.round_clusters(300, random_state=0).X, fusion=ft.penalties.L1(.01))
def solve(_):
    return ft.Solver(ft.splitting.ADMM()).solve(problem).objective, numba.get_num_threads()
for threads in (1, 2):
    torch.set_num_threads(threads)
    with ThreadPoolExecutor(3) as pool:
        print(*{count for _, count in pool.map(solve, range(6))})
"""
    environment = os.environ | {"NUMBA_THREADING_LAYER": "workqueue", "NUMBA_NUM_THREADS": "4"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stdout.split() == [b"1", b"2"], done.stderr


def test_a_large_sorted_solve_returns_to_python_often(monkeypatch, rng):
    """That is when Ctrl-C is seen. A small allowance stands in for a large problem."""
    y, scheme = rng.normal(size=200), Sorted()
    problem = ft.Problem(y + 3 * (y > 0), rng.normal(size=(200, 2)), fusion=penalties.L1(0.003))
    whole = ft.Solver(scheme, 1e-3).solve(problem)
    monkeypatch.setattr("fusiontorch.splitting._base._NANOSECONDS_PER_CALL", 30_000)
    pieces = ft.Solver(scheme, 1e-3, max_iter=10**5).solve(problem)
    assert len(pieces.history) > len(whole.history)
    assert pieces.objective == pytest.approx(whole.objective, rel=1e-3)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer that sends signals")
def test_ctrl_c_inside_a_kernel_is_a_keyboard_interrupt(rng):
    points = rng.normal(size=(3000, 2))
    problem = ft.Problem(points, fusion=penalties.L1(0.5), graph=graphs.knn(points, 10))
    ft.Solver(Contraction()).solve(replicate(1, fusion=penalties.L1(0.5)))  # compiles

    def interrupt(_, frame):
        if frame.f_code.co_name == "_numba_unpickle":  # as a kernel hands back its arrays
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)

    handlers = {signal.SIGALRM: interrupt, signal.SIGINT: signal.default_int_handler}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
        with pytest.raises(KeyboardInterrupt):
            ft.Solver(Contraction()).solve(problem)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        for number, handler in before.items():
            signal.signal(number, handler)
