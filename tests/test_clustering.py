import numpy as np
import pytest
from designs import grouped, same_partition
from scipy.cluster import hierarchy
from sklearn.datasets import load_iris, make_moons
from sklearn.metrics import rand_score

from fusiontorch import FusionClustering, datasets, graphs

PUBLISHED = {"criterion": "mbic", "refine": False, "covariance": "identity"}
CLEAR = grouped(45, p=0, q=2, gap=6)


def assert_linkage_gives_the_labels(model):
    assert hierarchy.is_valid_linkage(model.linkage_)
    assert hierarchy.is_monotonic(model.linkage_)
    height = np.r_[-1, model.linkage_[:, 2]][-model.n_clusters_]  # of the last merge within one
    cut = hierarchy.fcluster(model.linkage_, height, "distance")
    assert same_partition(cut, model.labels_)


def test_iris():
    X, species = load_iris(return_X_y=True)
    model = FusionClustering(n_clusters=3).fit(X)
    assert rand_score(species, model.labels_) >= 0.95
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    np.testing.assert_allclose(model.probabilities_.sum(1), 1)
    assert_linkage_gives_the_labels(model)


def test_learns_the_covariance_of_correlated_clusters_in_any_units(rng):
    X, _, truth, _ = datasets.correlated_clusters(random_state=1)
    model, order = FusionClustering().fit(X), rng.permutation(200)
    assert same_partition(model.labels_, truth)
    np.testing.assert_allclose(model.covariances_[0], [[0.2, 0.6], [0.6, 2]], rtol=0.3)
    assert any(same_partition(solution.labels, truth) for solution in model.path_)
    other = FusionClustering().fit((X[order] + 100) * [1e5, 1e-4])
    np.testing.assert_array_equal(other.labels_, model.labels_[order])


def test_five_clusters_with_long_tails():
    X, _, truth, bayes = datasets.round_clusters(setting=6, random_state=0)
    model = FusionClustering().fit(X)
    assert model.n_clusters_ == 5
    assert rand_score(truth, model.labels_) > rand_score(truth, bayes) - 0.02


@pytest.mark.parametrize("law", ["normal", "uniform", "exponential"])
def test_finds_no_clusters_where_there_are_none(law, rng):
    assert FusionClustering().fit(getattr(rng, law)(size=(150, 2))).n_clusters_ == 1


@pytest.mark.parametrize(
    "options", [{}, {"loss": "squared", "penalty": "l1", "graph": "knn"}], ids=str
)
def test_half_moons(options):
    X, moon = make_moons(200, noise=0.05, random_state=0)
    model = FusionClustering(**options).fit(X)
    assert same_partition(model.labels_, moon)
    assert same_partition(model.predict(X + 0.01), moon)


def test_a_graph_on_the_rows_decides_who_may_fuse(rng):
    heights = np.repeat([0.0, 8.0, 0.0], 15)[:, None] + 0.3 * rng.normal(size=(45, 2))
    chain = graphs.from_edges(45, np.c_[:44, 1:45])
    model = FusionClustering(graph=chain, n_clusters=3).fit(heights)
    assert same_partition(model.labels_, np.arange(45) // 15)


@pytest.mark.parametrize("loss", ["squared", "l1"])
def test_published_centres_are_refitted(loss):
    model = FusionClustering(loss=loss, penalty="mcp", n_clusters=3, **PUBLISHED).fit(CLEAR.y)
    np.testing.assert_array_equal(model.labels_, CLEAR.labels)
    for k, centre in enumerate(model.cluster_centers_):
        gaps = CLEAR.y[CLEAR.labels == k] - centre
        forces = gaps if loss == "squared" else gaps / np.linalg.norm(gaps, axis=1, keepdims=True)
        np.testing.assert_allclose(forces.sum(0), 0, atol=1e-3)


@pytest.mark.parametrize("count", [1, 2, 7, 45])
@pytest.mark.parametrize("options", [{}, {"penalty": "l1", **PUBLISHED}], ids=["default", "convex"])
@pytest.mark.grid
def test_gives_exactly_the_number_asked_for(count, options):
    model = FusionClustering(n_clusters=count, **options).fit(CLEAR.y)
    assert len(np.unique(model.labels_)) == len(model.cluster_centers_) == count
    assert_linkage_gives_the_labels(model)


def test_copies_constant_columns_and_one_point():
    points = np.repeat([[0.0, 7, 0], [5, 7, 5], [9, 7, 0]], 10, axis=0)
    model = FusionClustering().fit(points)
    np.testing.assert_allclose(model.cluster_centers_, points[::10], atol=1e-5)
    assert FusionClustering().fit(np.ones((5, 2))).cluster_centers_.tolist() == [[1, 1]]
    assert same_partition(
        FusionClustering().fit_predict(np.tile(CLEAR.y, (4, 1)))[:45], CLEAR.labels
    )


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({}, CLEAR.y[:, 0], "Reshape your data"),
        (PUBLISHED, np.where(CLEAR.y > 6, np.nan, CLEAR.y), "X contains NaN"),
        ({}, np.where(CLEAR.y > 6, np.inf, CLEAR.y), "infinite value"),
        ({"n_clusters": 3}, np.eye(2).repeat(5, 0), "only 2 distinct row"),
        ({"graph": "tree"}, CLEAR.y, "graph must be"),
        ({"graph": graphs.Complete(3)}, CLEAR.y, "graph has 3 rows but X has 45"),
        ({"graph": lambda points: points}, CLEAR.y, "graph must be"),
        ({"covariance": "full"}, CLEAR.y, "covariance must be"),
        ({"merge": 1.5}, CLEAR.y, "merge must be"),
    ],
)
def test_bad_input_is_named(options, X, message):
    with pytest.raises(ValueError, match=message):
        FusionClustering(**options).fit(X)


def test_a_rare_flag_does_not_hide_the_clusters():
    flagged = np.c_[CLEAR.y, np.arange(45) < 2]
    assert same_partition(FusionClustering().fit_predict(flagged), CLEAR.labels)


def test_a_centre_lies_within_the_range_of_its_rows(rng):
    blob = np.arange(600) % 3
    X = np.c_[rng.normal(8 * blob), blob + 1.0]
    model = FusionClustering().fit(X)
    assert same_partition(model.labels_, blob)
    assert model.cluster_centers_[:, 1].tolist() == [1, 2, 3]
