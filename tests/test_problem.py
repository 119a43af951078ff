import formulas
import numpy as np
import pandas as pd
import pytest
import torch
from designs import grouped, random_graph

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("grouping", ["group", "component"])
@pytest.mark.parametrize("graph", [graphs.Complete(9, 0.4), random_graph(9)], ids=["all", "list"])
def test_objective_is_the_model_written_out(graph, grouping, tracked, rng):
    data, weight, offset = grouped(9, d=2, q=3), rng.random(9), rng.normal(size=(9, 3))
    terms = {
        "loss": losses.Huber(0.7),
        "fusion": penalties.MCP(0.9, grouping=grouping),
        "sparsity": penalties.SCAD(0.4),
        "shift": penalties.L1(0.2),
    }
    problem = ft.Problem(*data[:3], graph=graph, sample_weight=weight, offset=offset, **terms)
    theta, beta, shift = (rng.normal(size=shape) for shape in [(9, 2, 3), (2, 3), (9, 3)])
    theta[4] = theta[5]
    expected = formulas.penalty_value(terms["sparsity"], beta).sum()
    for i in range(9):
        eta = data.z[i] @ theta[i] + data.x[i] @ beta + shift[i] + offset[i]
        expected += weight[i] * formulas.loss_value(terms["loss"], eta, data.y[i])
        expected += formulas.penalty_value(terms["shift"], shift[i])
    for (i, j), w in zip(graph.edges.tolist(), graph.weights.tolist(), strict=True):
        expected += w * formulas.penalty_value(terms["fusion"], (theta[i] - theta[j]).ravel())
    with torch.set_grad_enabled(tracked):
        assert problem(*map(torch.tensor, (theta, beta, shift))).item() == pytest.approx(expected)


def test_arrays_become_float64_and_tensors_keep_their_dtype():
    y, x = grouped()[:2]
    assert ft.Problem(y.astype(np.float32), pd.DataFrame(x)).y.dtype == torch.float64
    assert ft.Problem(torch.arange(5)).y.dtype == torch.float64
    problem = ft.Problem(torch.tensor(y).float(), x)
    assert problem.common.dtype == problem.graph.weight.dtype == torch.float32


def test_tensors_are_copied():
    y = torch.arange(4.0)
    ft.Problem(y).y.zero_()
    assert y.tolist() == [0, 1, 2, 3]


def test_behaves_as_a_module():
    y, x = grouped()[:2]
    graph = random_graph(24)
    problem = ft.Problem(y, x, loss=losses.Huber(2), fusion=penalties.L1(0.1), graph=graph)
    assert "Huber(delta=2)" in repr(problem)
    other = ft.Problem(-y, 2 * x, loss=losses.Huber(), fusion=penalties.L1(9), graph=graph)
    other.load_state_dict(problem.state_dict())
    assert ft.Solver().solve(other).objective == ft.Solver().solve(problem).objective
    assert ft.Solver().solve(problem.to(torch.float32)).theta.dtype == torch.float32
    assert graph.weights.dtype == torch.float64


Y, X = np.arange(6.0), np.column_stack([np.arange(6.0) ** 2, [1, 0, 0, 1, 1, 0]])
FRAME = pd.DataFrame(X, columns=["age", "male"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1, np.nan, 2]}, "y contains NaN .* at row 1"),
        ({"y": []}, "y is empty"),
        ({"y": np.ones((2, 2, 2))}, "y must be a vector or a matrix"),
        ({"y": ["a", "b"]}, "y must hold numbers"),
        ({"y": [[1, 2], [3]]}, "y must be a rectangular array"),
        ({"y": Y + 1j}, "y must be real"),
        ({"y": np.ma.masked_less(Y, 1)}, "y has masked values"),
        ({"y": torch.ones(3).half()}, "y has dtype torch.float16"),
        ({"common": FRAME.replace(9.0, np.inf)}, "common contains an inf.* row 3, column 'age'"),
        ({"common": FRAME.astype("Int64").replace(9, pd.NA)}, "common contains NaN"),
        ({"common": FRAME.assign(town=list("abcabc"))}, "column 'town' of common are not numbers"),
        (
            {"common": FRAME.assign(day=pd.date_range("2020", periods=6))},
            "'day' of common holds dates",
        ),
        ({"common": X[:5]}, "common has 5 rows but y has 6"),
        ({"common": FRAME.assign(one=3.0)}, "column 'one' of common .* is constant"),
        ({"common": FRAME.assign(female=1 - FRAME.male)}, "'female' .* collinear with .*'male'"),
        ({"common": X, "varying": X}, "column 0 of common .* collinear with column 0 of varying"),
        ({"common": np.eye(6)}, "6 row.* 7 coefficients.* sparsity"),
        ({"y": pd.Series(Y), "common": FRAME[::-1]}, "same index in different orders"),
        ({"varying": np.zeros(6)}, "column 0 of varying"),
        ({"sample_weight": -Y}, "sample_weight must not be negative, but row 1"),
        ({"sample_weight": 0 * Y}, "sample_weight is zero"),
        ({"offset": X}, "offset has 2 columns but y has 1"),
        ({"graph": graphs.Complete(5)}, "graph has 5 rows but y has 6"),
        ({"loss": "huber"}, "loss must be a Loss"),
        ({"fusion": losses.L1()}, "fusion must be a Penalty"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.Problem(**{"y": Y, **arguments})
