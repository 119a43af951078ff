import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.distance import cdist

from fusiontorch import LoCO, ProblemTooLargeError, datasets
from fusiontorch._outliers import space

pytestmark = pytest.mark.filterwarnings("ignore:.* or more duplicates")
GRIDS = arrays(
    int, st.tuples(st.integers(8, 14), st.just(2)), elements=st.integers(0, 6), fill=st.nothing()
)


def defined_score(distances, members, i, k):
    """Liu's definitions, word for word, among the rows in `members`."""
    near = {}
    for a in members:
        reach = sorted(distances[a, b] for b in members if b != a)[k - 1]
        near[a] = {b for b in members if b != a and distances[a, b] <= reach}
    fans = {a: {b for b in members if a in near[b]} for a in members}
    if not fans[i]:
        return 1 + np.mean([distances[i, j] for j in near[i]]) / 100
    popularity = {a: len(fans[a] & near[a]) / len(near[a]) for a in near[i] | fans[i]}
    if not any(popularity.values()):
        popularity = dict.fromkeys(popularity, 1)
    return sum(popularity[j] for j in near[i] - fans[i]) / sum(popularity.values())


def defined_p_value(distances, members, new, k):
    others = members - {new}
    return np.mean(
        [
            defined_score(distances, members - {i}, new, k)
            <= defined_score(distances, others, i, k) + 1e-12
            for i in others
        ]
    )


@given(GRIDS, st.sampled_from(["euclidean", "cityblock", "chebyshev"]))
def test_scores_match_the_definitions(points, metric):
    model = LoCO((1, 5), metric=metric, distance_unit=100).fit(points)
    distances = cdist(points, points, metric)
    rows = set(range(len(points)))
    expected = np.array([[defined_score(distances, rows, i, k) for k in range(1, 6)] for i in rows])
    np.testing.assert_allclose(model.scores_by_k_, expected)
    np.testing.assert_allclose(model.scores_, expected.max(1))


@settings(max_examples=40)
@given(GRIDS, st.lists(st.integers(1, 6), min_size=1, max_size=2))
def test_p_values_match_the_definitions(points, ks):
    distances, rows = cdist(points, points), set(range(len(points)))
    expected = [min(defined_p_value(distances, rows, i, k) for k in ks) for i in range(3)]
    for i in range(3):
        model = LoCO(ks, distance_unit=100).fit(np.delete(points, i, 0))
        assert model.p_values(points[[i]]) == pytest.approx(expected[i])
    np.testing.assert_allclose(LoCO(ks, distance_unit=100).fit(points).p_values()[:3], expected)


@pytest.mark.parametrize("width", [2, 20])
def test_p_values_match_where_most_rows_are_too_far_to_matter(width, rng):
    points = 1e4 + rng.normal(size=(70, width)).round(1) * (np.arange(width) < 3)
    distances, rows = cdist(points, points).round(9), set(range(70))
    expected = [defined_p_value(distances, rows, i, 2) for i in range(67, 70)]
    model = LoCO(2, metric="precomputed", distance_unit=100)
    np.testing.assert_allclose(model.fit(distances).p_values()[67:], expected)
    assert model.fit(distances[:69, :69]).p_values(distances[69:, :69]) == pytest.approx(
        expected[2]
    )
    exact = np.rint(10 * points)
    scores = LoCO(3).fit(exact).scores_
    np.testing.assert_allclose(
        scores, LoCO(3, metric="precomputed").fit(cdist(exact, exact)).scores_
    )


@pytest.mark.parametrize("metric", ["frobenius", "correlation_matrix", "l0"])
def test_matrix_distances_match_their_definitions(metric, rng):
    stack = rng.poisson(1.0, (25, 4, 4))
    stack = stack + stack.transpose(0, 2, 1)
    norm = np.linalg.norm
    formula = {
        "frobenius": lambda a, b: norm(a - b),
        "correlation_matrix": lambda a, b: 1 - np.trace(a @ b) / norm(a) / norm(b),
        "l0": lambda a, b: np.count_nonzero(a - b),
    }[metric]
    distances = np.array([[formula(a, b) for b in stack] for a in stack]).round(11).clip(0)
    model = LoCO((2, 5), metric=metric, distance_unit=50).fit(stack[:20])
    expected = LoCO((2, 5), metric="precomputed", distance_unit=50).fit(distances[:20, :20])
    np.testing.assert_allclose(model.scores_, expected.scores_)
    np.testing.assert_allclose(model.p_values(stack[20:]), expected.p_values(distances[20:, :20]))


@pytest.mark.parametrize(
    ("metric", "options", "scale", "shift"),
    [
        ("mahalanobis", {}, [1e8, 1, 1], 0),
        ("sqeuclidean", {}, 1, 1e8),
        ("braycurtis", {}, 1, 0),
        (lambda a, b, p=1: (abs(a - b) ** p).sum(), {"p": 4}, 1, 0),
    ],
)
def test_other_metrics_match_their_distances(metric, options, scale, shift, rng):
    points = rng.exponential(size=(40, 3))
    model = LoCO(5, metric=metric, metric_params=options).fit(points * scale + shift)
    expected = LoCO(5, metric="precomputed").fit(cdist(points, points, metric, **options))
    np.testing.assert_allclose(model.scores_, expected.scores_, atol=1e-6)
    np.testing.assert_array_equal(model.score_samples(points * scale + shift), -model.scores_)


def test_outliers_score_highest_whether_fitted_or_new():
    X, _, outlier, _ = datasets.local_outliers("doubled", random_state=0)
    flagged = LoCO((8, 20), contamination=7 / 357).fit_predict(X)
    np.testing.assert_array_equal(flagged, 1 - 2 * outlier)
    assert (LoCO().fit(X[outlier == 0]).predict(X[outlier == 1]) == -1).all()


def test_duplicates_and_a_large_k_warn_and_stay_finite(rng):
    points = np.r_[rng.normal(size=(9, 2)), np.ones((6, 2))]
    with pytest.warns(UserWarning, match="6 rows have 5 or more duplicates"):
        LoCO(5).fit(points)
    with pytest.warns(UserWarning, match="using k up to 13"):
        assert np.isfinite(LoCO().fit(points).p_values(points)).all()


def test_ties_that_would_fill_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(space, "available_bytes", lambda device: 0)
    monkeypatch.setattr(space, "_BLOCK", 5000)
    with pytest.raises(ProblemTooLargeError, match="Drop duplicated points"):
        LoCO().fit(np.zeros((200, 1)))


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"n_neighbors": 9}, np.eye(9), "too few for n_neighbors=9"),
        ({"n_neighbors": (5, 2)}, np.eye(9), "n_neighbors must be"),
        ({"n_neighbors": 2, "metric": "precomputed"}, np.triu(np.ones((9, 9))), "not symmetric"),
        ({"n_neighbors": 2, "metric": "precomputed"}, np.ones((9, 2)), "a column for each"),
        ({"n_neighbors": 2, "metric": "correlation"}, np.ones((9, 2)), "not finite"),
        ({"n_neighbors": 2, "metric": "precomputed"}, np.eye(9), "not similarities"),
        ({"contamination": 0.9}, np.eye(30), "contamination must be"),
        ({}, np.ones((30, 2, 2)), "stack of matrices"),
    ],
)
def test_bad_input_is_named(options, X, message):
    with pytest.raises(ValueError, match=message):
        LoCO(**options).fit(X)
