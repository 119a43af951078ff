import numpy as np
import pytest
import torch
from designs import random_graph
from scipy import sparse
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
        (lambda: graphs.from_matrix(np.ones((2, 3))), "W must be a square matrix"),
        (lambda: graphs.from_matrix([[0, 1], [2, 0]]), r"symmetric.*W\[0, 1\] is 1"),
        (lambda: graphs.from_matrix(-sparse.eye_array(2, k=1)), r"not negative.*W\[0, 1\]"),
        (lambda: graphs.gaussian([0, np.nan], 1), "points contains NaN"),
        (lambda: graphs.rank([0, 1], -1), "power must be at least 0"),
        (lambda: graphs.rank(np.zeros(10**6)), "knn"),
        (lambda: graphs.knn(np.eye(3), 3), "k must be less than"),
        (lambda: graphs.knn(np.eye(3), 1, -1), "phi must be at least 0"),
    ],
)
def test_bad_graphs_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.triu,
        np.tril,
        sparse.csr_array,
        sparse.coo_matrix,
        torch.tensor,
        lambda w: torch.tensor(w).to_sparse(),
    ],
)
def test_every_form_of_a_matrix_gives_the_same_graph(form):
    matrix = dense(random_graph(9))
    np.testing.assert_allclose(dense(graphs.from_matrix(form(matrix + np.eye(9)))), matrix)


def test_gaussian_weights(rng):
    points = rng.normal(size=(15, 3))
    expected = np.exp(-0.7 * cdist(points, points) ** 2) - np.eye(15)
    np.testing.assert_allclose(dense(graphs.gaussian(points, 0.7)), expected)


def test_rank_weights_on_a_line_and_in_space(rng):
    points, off_diagonal = rng.normal(size=(12, 2)), ~np.eye(12, dtype=bool)
    ranks = points[:, 0].argsort().argsort()
    neighbours = cdist(points, points).argsort(1).argsort(1)
    for cloud, apart in [
        (points[:, 0], abs(ranks[:, None] - ranks)),
        (points, (neighbours + neighbours.T) / 2),
    ]:
        weights = dense(graphs.rank(cloud, 2.5))[off_diagonal]
        np.testing.assert_allclose(weights, apart[off_diagonal] ** -2.5)


@pytest.mark.parametrize("width", [1, 2])
def test_tied_points_get_finite_weights_in_any_order(width, rng):
    points, order = rng.integers(3, size=(20, width)), rng.permutation(20)
    for make in (lambda x: graphs.rank(x, 3), lambda x: graphs.gaussian(x, 1)):
        np.testing.assert_allclose(dense(make(points[order])), dense(make(points))[order][:, order])
        assert make(points).weights.max() <= 1
    assert connected_components(dense(graphs.knn(points, 2, 1.0, connected=True)) > 0)[0] == 1
