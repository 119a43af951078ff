"""Small problems for the tests."""

from typing import NamedTuple

import numpy as np

from fusiontorch import Problem, graphs, losses, penalties
from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table

CONVEX_LOSSES = [
    losses.Squared(),
    losses.Huber(0.5),
    losses.L1(),
    losses.Quantile(0.3),
    losses.Logistic(),
    losses.Poisson(),
    losses.Gamma(),
]
ALL_LOSSES = [*CONVEX_LOSSES, losses.Tukey()]


def all_penalties(lam, grouping="group"):
    return [
        penalties.L1(lam, grouping),
        penalties.MCP(lam, grouping=grouping),
        penalties.SCAD(lam, grouping=grouping),
        penalties.L0(lam, grouping),
        penalties.TruncatedL1(lam, 1.0, grouping),
        penalties.Log(lam, 0.5, grouping),
    ]


def in_support(loss, y):
    """y, squeezed into the range that the loss accepts."""
    match loss:
        case losses.Logistic():
            return np.rint(1 + 8 / (1 + np.exp(-y))) / 10
        case losses.Poisson():
            return np.rint(4 * np.exp(y / 3)) + 1
        case losses.Gamma():
            return np.exp(y / 3)
    return y


class Data(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    labels: np.ndarray


def grouped(n=24, p=2, d=1, q=1, *, gap=3.0, noise=0.5, seed=0):
    """Three groups whose every coefficient is -gap, 0 or gap."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(n) % 3
    x = rng.normal(size=(n, p))
    z = np.column_stack([np.ones(n), rng.uniform(0.5, 2, (n, d - 1))])
    signal = gap * (labels - 1) * z.sum(1) + x.sum(1)
    return Data(signal[:, None] + noise * rng.normal(size=(n, q)), x, z, labels)


def table_of(y, x=None, z=None, weight=None):
    n = len(y)
    x, z = np.empty((n, 0)) if x is None else x, np.ones((n, 1)) if z is None else z
    rows = Rows.of(y.reshape(n, -1), x, z)
    return Table.of(rows if weight is None else rows.but(weight=1.0 * weight))


def random_graph(n, density=0.3, seed=0):
    """Connected, with weights that span two orders of magnitude."""
    rng = np.random.default_rng(seed)
    pairs = np.column_stack(np.triu_indices(n, 1))
    pairs = pairs[(rng.random(len(pairs)) < density) | (pairs[:, 1] == pairs[:, 0] + 1)]
    return graphs.from_edges(n, pairs, 10 ** rng.uniform(-1.5, 0.5, len(pairs)))


def same_partition(a, b):
    a, b = np.asarray(a), np.asarray(b)
    return np.array_equal(a[:, None] == a, b[:, None] == b)


def name_of(value):
    return str(value).replace("'", "")


def random_problem(seed, penalty=penalties.L1, choices=CONVEX_LOSSES, with_units=None):
    """A small problem with a random loss, graph, grouping and set of terms, at a telling λ."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    count, d, q, p = rng.integers(6, 20), pick(1, 1, 2, 3), pick(1, 1, 2), pick(0, 0, 2)
    has_units = rng.random() < 0.5 if with_units is None else with_units
    unit = rng.permutation(np.arange(count).repeat(rng.integers(1, 5, count) if has_units else 1))
    unit, n = unit if has_units else np.arange(count), len(unit)
    z, x = np.c_[np.ones(n), rng.normal(size=(n, d - 1))], 2 + rng.normal(size=(n, p))
    theta = rng.normal(0, 1.5, (3, d, q))[rng.integers(3, size=count)]
    y = np.einsum("nd,ndq->nq", z, theta[unit]) + (x - 2).sum(1)[:, None]
    loss, terms = pick(*choices), {}
    if p and rng.random() < 0.5:
        terms["sparsity"] = penalty(10 ** rng.uniform(-1, 0.5), grouping=pick("group", "component"))
    if rng.random() < 0.25:
        terms["shift"] = penalty(10 ** rng.uniform(-0.7, 0), grouping=pick("group", "component"))
    graph = pick(graphs.Complete(count), *(random_graph(count, k, seed) for k in (0.0, 0.2, 0.7)))
    lam = 10 ** rng.uniform(-1.3, 0.7) * n / count / graph.degree().mean().item()
    return Problem(
        in_support(loss, y + 0.5 * rng.normal(size=(n, q))),
        x,
        z,
        loss=loss,
        fusion=penalty(lam, grouping=pick("group", "component")),
        graph=graph,
        sample_weight=pick(None, rng.uniform(0.3, 3, n)),
        offset=pick(None, rng.normal(0, 0.3, n)),
        units=unit if has_units else None,
        **terms,
    )
