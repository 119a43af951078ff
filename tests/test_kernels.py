import formulas
import numpy as np
import pytest
import torch
from designs import grouped, name_of, random_graph, same_partition
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, pdist

import fusiontorch as ft
from fusiontorch import _kernels, losses, penalties
from fusiontorch._kernels import cyclic, points, reference, sorted_fusion
from fusiontorch.splitting._admm_steps import steps_for, torch_steps

PENALTIES = [
    penalties.L1(0.6),
    penalties.MCP(0.6),
    penalties.SCAD(0.6),
    penalties.L0(0.6),
    penalties.TruncatedL1(0.6, 1.234),
]
DTYPES = [torch.float64, torch.float32]


@pytest.mark.parametrize("dtype", DTYPES, ids=name_of)
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("penalty", PENALTIES, ids=name_of)
def test_prox_matches_the_reference(penalty, k, dtype, rng):
    x, step = torch.tensor(2 * rng.normal(size=(500, k))), torch.tensor(rng.lognormal(0, 1.5, 500))
    x[0] = 0
    x, step, table = x.to(dtype), step.to(dtype), penalty._table()
    expected = reference.prox(x, table.to(dtype), step)
    torch.testing.assert_close(_kernels.prox(x, table, step), expected)


@pytest.mark.parametrize("dtype", DTYPES, ids=name_of)
@pytest.mark.parametrize("step", [0.5, 8.0])
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("penalty", [*PENALTIES, "slopes"], ids=name_of)
def test_sweep_matches_the_reference(penalty, listed, k, step, dtype, rng):
    n = 300  # rows longer than a tile, and several chunks
    graph = (random_graph(n, 0.5) if listed else ft.graphs.Complete(n)).to(dtype)
    theta, dual = (torch.tensor(rng.normal(size=(k, m))).to(dtype) for m in (n, graph.n_edges))
    rule = torch.tensor(rng.random(graph.n_edges)) if penalty == "slopes" else penalty._table()
    fast, plain = (_kernels.Sweep(theta, *graph._listed(), step, rule.to(dtype)) for _ in range(2))
    assert fast.backend is not reference
    plain.backend, plain_dual = reference, dual.clone()
    tolerance = {"rtol": 0, "atol": 10 * n * torch.finfo(dtype).eps * 8}  # n terms, each below 8
    torch.testing.assert_close(fast(theta, dual), plain(theta, plain_dual), **tolerance)
    torch.testing.assert_close(dual, plain_dual)


def test_reference_sweep_is_difference_prox_and_scatter(rng):
    graph, penalty = random_graph(12), penalties.MCP(0.6)
    theta, dual = (torch.tensor(rng.normal(size=(m, 2))) for m in (12, graph.n_edges))
    point = graph(theta) + dual
    leftover = point - penalty.prox(point, 0.7)
    sweep = _kernels.Sweep(
        theta.T, *graph._listed(), 0.7, lambda t, s: penalty.prox(t[:, None], s)[:, 0]
    )
    scatter, change = sweep(theta.T, dual.T.clone())
    torch.testing.assert_close(scatter.T, graph.adjoint(graph.weights[:, None] * leftover))
    torch.testing.assert_close(change, (leftover - dual).abs().max())


def test_sweep_gives_the_same_bits_on_any_number_of_threads(rng):
    theta, results, threads = torch.tensor(rng.normal(size=(2, 700))), [], torch.get_num_threads()
    for count in (1, 2):
        torch.set_num_threads(count)
        sweep = _kernels.Sweep(theta, None, None, 1.0, penalties.MCP(0.6)._table())
        results.append(sweep(theta, theta.new_zeros(2, 700 * 699 // 2))[0])
    torch.set_num_threads(threads)
    assert torch.equal(*results)


@pytest.mark.parametrize("grouping", ["group", "component"])
@pytest.mark.parametrize("density", [None, 0.5, 0.02], ids=["woodbury", "dense", "sparse"])
@pytest.mark.parametrize(
    "loss", [losses.Squared(), losses.Huber(), losses.L1(), losses.Quantile(0.2)], ids=name_of
)
def test_compiled_admm_matches_torch_admm(loss, density, grouping, rng):
    data = grouped(110, d=2, q=2)
    problem = ft.Problem(
        data.y,
        data.x,
        data.z,
        loss=loss,
        fusion=penalties.MCP(0.3, grouping=grouping),
        graph=random_graph(110, density) if density else ft.graphs.Complete(110, 0.3),
        sample_weight=rng.random(110),
        offset=rng.normal(size=110),
    )
    fast, plain = (
        ft.splitting.ADMM().start(problem, ft.splitting.unfused(problem)).memory for _ in range(2)
    )
    readings = steps_for(fast.plan, fast.variables)(7).readings()
    assert readings == pytest.approx(torch_steps(plain.plan, plain.variables, 7).readings())
    torch.testing.assert_close(fast.variables.flat, plain.variables.flat)


@pytest.mark.parametrize("penalty", PENALTIES, ids=name_of)
def test_pair_sum_matches_all_pairs_despite_ties_and_outliers(penalty, rng):
    values = np.r_[rng.normal(size=200).round(2), -1e9, 1e7]
    expected = formulas.profile(penalty, pdist(values[:, None])).sum()
    assert sorted_fusion.pair_sum(values, penalty._table().numpy()) == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize("n", [1, 30, 128, 1001])
def test_the_kernels_sort_is_stable(n, rng):
    values = rng.normal(size=n).round(1)
    keys, order = values.copy(), np.arange(n)
    sorted_fusion._sort(keys, order)
    np.testing.assert_array_equal(order, np.argsort(values, kind="stable"))
    np.testing.assert_array_equal(keys, np.sort(values))


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("listed", [False, True])
def test_labels_are_connected_components(listed, k, rng):
    points, resolution = rng.random((80, k)), 0.02 if k == 1 else 0.15
    close, edges = cdist(points, points, "chebyshev") <= resolution, None
    if listed:
        edges = random_graph(80, 0.6).edges.numpy()
        close &= np.isin(np.arange(6400), edges @ [80, 1]).reshape(80, 80)
    count, expected = connected_components(close)
    assert 1 < count < 70
    assert same_partition(_kernels.fused_labels(points, edges, resolution), expected)


def test_cyclic_pass_matches_the_reference(rng):
    edges = random_graph(20).edges
    theta, flow = (torch.tensor(rng.normal(size=(3, m))) for m in (20, len(edges)))
    caps, give = (torch.tensor(rng.uniform(0.5, 2, m)) for m in (len(edges), 20))
    plain = theta.clone(), flow.clone()
    expected = cyclic.in_rounds(*plain, edges, caps, give, cyclic.independent_rounds(edges, 20))
    torch.testing.assert_close(cyclic.CyclicPass(edges, 20)(theta, flow, caps, give), expected)
    torch.testing.assert_close((theta, flow), plain)


@pytest.mark.parametrize("own", [False, True])
def test_distances_and_scatters_of_points_match_numpy(own, rng):
    y, centres = rng.normal(size=(4, 600)), rng.normal(size=(3, 4))
    roots, residuals = np.tril(rng.normal(size=(3 if own else 1, 4, 4))), y - centres[:, :, None]
    squares = np.square(roots @ residuals).sum(1)
    np.testing.assert_allclose(points.squared_distances(y, centres, roots), squares)
    weights = np.exp(-3 * squares)  # so that most rows have no say
    sums = (weights[:, None] * residuals) @ residuals.transpose(0, 2, 1)
    np.testing.assert_allclose(points.scatter_sums(y, centres, weights), sums, atol=1e-9)
