import numpy as np
import pytest
import torch
from designs import random_graph
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from fusiontorch import ProblemTooLargeError, graphs


def dense(graph):
    matrix = np.zeros((graph.n, graph.n))
    matrix[tuple(graph.edges.T)] = graph.weights
    return matrix + matrix.T


@pytest.mark.parametrize("graph", [graphs.Complete(7, 2.5), random_graph(7)], ids=["all", "list"])
def test_operators_match_the_laplacian(graph, rng):
    theta, matrix = torch.tensor(rng.normal(size=(7, 3))), dense(graph)
    laplacian = np.diag(matrix.sum(1)) - matrix
    flow = graph.weights[:, None] * graph(theta)
    np.testing.assert_allclose(graph.adjoint(flow), laplacian @ theta.numpy())
    np.testing.assert_allclose(graph.degree(), matrix.sum(1))


def test_edges_are_merged_and_useless_ones_dropped():
    graph = graphs.from_edges(4, [[2, 0], [0, 2], [1, 1], [1, 3], [0, 1]], [1, 2, 5, 0, 4])
    assert graph.edges.tolist() == [[0, 1], [0, 2]]
    assert graph.weights.tolist() == [4, 3]


def test_knn_matches_the_distance_matrix(rng):
    points = 1e6 + rng.normal(size=(40, 20))
    distances = cdist(points, points)
    near = distances.argsort(1).argsort(1) <= 3
    expected = (near | near.T) * np.exp(-0.1 * distances**2) * (1 - np.eye(40))
    np.testing.assert_allclose(dense(graphs.knn(points, 3, 0.1)), expected)


def test_knn_connects_distant_clusters_with_few_edges(rng):
    points = 100 * rng.normal(size=(11, 1, 2)) + rng.normal(size=(11, 5, 2))
    apart, joined = (graphs.knn(points.reshape(-1, 2), 3, 1.0, connected=c) for c in (False, True))
    assert connected_components(dense(apart) > 0)[0] == 11
    assert connected_components(dense(joined) > 0)[0] == 1
    assert joined.n_edges == apart.n_edges + 10


def test_listing_too_many_pairs_is_refused():
    with pytest.raises(ProblemTooLargeError, match="knn"):
        _ = graphs.Complete(10**7).edges


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: graphs.Complete(0), "n must be a whole number"),
        (lambda: graphs.Complete(3, weight=0), "weight must be greater than 0"),
        (lambda: graphs.from_edges(3, [[0, 3]]), "from 0 to 2, but edge 0"),
        (lambda: graphs.from_edges(3, [[0, 1], [-1, 1]]), "edge 1"),
        (lambda: graphs.from_edges(3, [[0, 1.5]]), "row numbers"),
        (lambda: graphs.from_edges(3, [[0, 1, 2]]), r"shape \(m, 2\)"),
        (lambda: graphs.from_edges(3, [[0, 1]], [1, 2]), "weights must have one value"),
        (lambda: graphs.from_edges(3, [[0, 1]], [-1]), "weights must not be negative"),
        (lambda: graphs.from_edges(3, [[0, 1]], [np.nan]), "weights contains NaN"),
        (lambda: graphs.knn(np.eye(3), 3), "k must be less than"),
        (lambda: graphs.knn(np.eye(3), 1, -1), "phi must be at least 0"),
    ],
)
def test_bad_graphs_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
