"""Small problems for the tests."""

from typing import NamedTuple

import numpy as np

from fusiontorch import graphs, losses, penalties
from fusiontorch._selection.table import Rows, Table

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
    return Table.of(rows if weight is None else rows._replace(weight=1.0 * weight))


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
