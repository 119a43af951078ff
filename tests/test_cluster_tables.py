"""Clusters of any shape and number, in tables as they come."""

import pickle

import numpy as np
import pandas as pd
import pytest
from designs import same_partition
from scipy import stats
from sklearn.metrics import adjusted_rand_score as ari

import fusiontorch as ft
from fusiontorch import FusionClustering
from fusiontorch._data.rows import Rows
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families import CorrelatedT, OwnCorrelatedT, StudentT
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.mixture import Mixture


def spirals(rng):
    turn, arm = np.tile(np.sqrt(np.linspace(4, 80, 130)), 2), np.arange(260) // 130
    points = turn[:, None] * np.c_[np.cos(turn + np.pi * arm), np.sin(turn + np.pi * arm)]
    return points + rng.normal(0, 0.02, points.shape), arm


def crescents(rng):
    """One is dense, and the other sparse."""
    angle, side = rng.uniform(0, np.pi, 400), (np.arange(400) < 100).astype(int)
    arc = np.c_[np.cos(angle) + side, (2 * side - 1) * np.sin(angle) - 0.3 * side]
    return arc + rng.uniform(-0.1, 0.1, arc.shape), side


def bar_and_touching_blobs(rng):
    blobs = rng.normal(size=(400, 2)) + np.repeat([[0, 0], [6, 0]], 200, axis=0)
    return np.r_[blobs, rng.uniform([-6, 7], [12, 9], (200, 2))], np.arange(600) // 200


def ring_and_corners(rng):
    angle, corners = rng.uniform(0, 7, 300), [[-3, -3], [-3, 3], [3, -3], [3, 3]]
    ring = rng.uniform(1.4, 1.9, (300, 1)) * np.c_[np.cos(angle), np.sin(angle)]
    far = np.repeat(corners, 6, axis=0) + rng.normal(0, 0.03, (24, 2))
    labels = np.repeat(np.arange(6), [300, 300, 6, 6, 6, 6])
    return np.r_[ring, rng.normal(0, 0.2, (300, 2)), far], labels


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("shape", [spirals, crescents, bar_and_touching_blobs, ring_and_corners])
def test_shapes(shape, told, rng):
    X, truth = shape(rng)
    model = FusionClustering(n_clusters=truth.max() + 1 if told else None).fit(X)
    assert ari(truth, model.labels_) > 0.95
    np.testing.assert_array_equal(model.predict(X), model.labels_)


def test_there_is_no_cap_on_the_clusters(rng):
    cell = np.arange(49).repeat(12)
    X = rng.normal(12 * np.c_[cell // 7, cell % 7])
    assert same_partition(FusionClustering().fit_predict(X), cell)


def test_a_regression_finds_many_tight_groups(rng):
    truth = np.arange(16).repeat(10)
    assert same_partition(ft.SubgroupRegressor().fit(None, rng.normal(truth, 0.01)).labels_, truth)


def test_a_regression_that_ends_at_its_limit_says_so(rng):
    model = ft.SubgroupRegressor().fit(None, rng.normal(np.arange(12).repeat(4), 0.01))
    assert "the search stops at 9 groups" in str(model.summary())


@pytest.mark.parametrize("family", [StudentT, CorrelatedT, OwnCorrelatedT])
def test_a_row_with_gaps_has_the_density_of_its_other_cells(family, rng):
    y, missing, form = rng.normal(size=(12, 4)), rng.random((12, 4)) < 0.3, Form(family, 2, 4, 1, 0)
    shape = np.r_[0.2, rng.uniform(0.5, 1, len(form.vector.parameters) - 1)]
    mixture = Mixture.of(form, theta=rng.normal(size=(2, 4, 1)), scale=y[0] / 3, shape=shape)

    def density(row, centre, scatter, seen):
        if family is StudentT:
            return stats.t.pdf(row, 5, centre, scatter.diagonal() ** 0.5)[seen].prod()
        return stats.multivariate_t.pdf(row[seen], centre[seen], scatter[seen][:, seen], 5)

    laws = list(zip(mixture.theta[:, 0], mixture.noise, strict=True))
    expected = [
        np.mean([density(r, *law, ~m) for law in laws]) for r, m in zip(y, missing, strict=True)
    ]
    found = Expectation(mixture, Rows.of_points(y, missing=missing)).log_densities
    np.testing.assert_allclose(found, np.log(expected))


def test_gaps_that_follow_another_column_do_not_bias_the_estimates(rng):
    X = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 600)
    seen = X[:, 0] < 0.3
    slope, level = np.polyfit(*X[seen].T, 1)  # which gives the normal estimates in closed form
    model = FusionClustering().fit(np.c_[X[:, 0], np.where(seen, X[:, 1], np.nan)])
    (centre,), (scatter,) = model.cluster_centers_, model.covariances_
    assert centre[1] == pytest.approx(level + slope * X[:, 0].mean(), abs=0.04)
    assert scatter[0, 1] / scatter[0, 0] == pytest.approx(slope, abs=0.04)
    assert X[seen, 1].mean() < -0.4


@pytest.fixture(scope="module")
def survey():
    rng, group = np.random.default_rng(0), np.arange(240) % 2
    table = pd.DataFrame(rng.normal(size=(240, 6)) + 2.5 * group[:, None]).add_prefix("q")
    table["member"] = rng.random(240) < 0.2 + 0.6 * group
    table["colour"], table["year"] = rng.choice(["red", "blue", "green"], 240), 2020
    table = table.mask(rng.random(table.shape) < 0.15)
    return FusionClustering().fit(table), table, group


def test_a_table_with_gaps_and_categories(survey):
    model, table, group = survey
    assert ari(group, model.labels_) > 0.95
    assert table.columns[~model.support_].tolist() == ["colour", "year"]
    assert "left out: 'colour'" in "".join(model.notes_)
    centres = pd.DataFrame(model.cluster_centers_, columns=model.term_names_)
    np.testing.assert_allclose(centres[["q0", "year"]], [[0, 2020], [2.5, 2020]], atol=0.3)
    np.testing.assert_allclose(centres["member"], [0.2, 0.8], atol=0.1)
    blank = table.iloc[:2].mask(np.ones((2, 9), dtype=bool)).assign(member=[False, True])
    assert model.predict(blank).tolist() == [0, 1]


def test_such_a_model_is_saved_and_pickled(survey, tmp_path):
    model, table, _ = survey
    ft.save(model, tmp_path / "model")
    for copy in (ft.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict_proba(table), model.probabilities_)


@pytest.mark.parametrize("gap", [0.0, 0.7])
def test_a_table_of_yeses_and_noes(gap, rng):
    group = np.arange(300) % 2
    answers = rng.random((300, 10)) < 0.5 + gap * (group[:, None] - 0.5)
    assert ari(group * (gap > 0), FusionClustering().fit_predict(answers)) > 0.95


def test_few_columns_of_many_matter(rng):
    group, X = np.arange(200) % 3, rng.normal(size=(200, 300))
    X[:, :3] += 4 * group[:, None]
    model = FusionClustering().fit(X)
    assert ari(group, model.labels_) > 0.95
    assert model.support_[:3].all()
    assert model.support_.sum() < 10


def test_weights_move_the_centres_and_zero_leaves_a_row_out(rng):
    group = np.arange(200) % 2
    X = rng.uniform(-1, 1, (200, 2)) + 10 * group[:, None]
    weight = np.where(X[:, 0] - 10 * group > 0, 1.5, 1.0) * (np.arange(200) >= 4)
    X[:4] = 50
    model = FusionClustering().fit(X, sample_weight=weight)
    means = [np.average(X, 0, weight * (group == k)) for k in range(2)]
    np.testing.assert_allclose(model.cluster_centers_, means, atol=0.02)
    alone = FusionClustering().fit(X[4:], sample_weight=7 * weight[4:])
    np.testing.assert_allclose(alone.cluster_centers_, model.cluster_centers_)
    assert len(model.linkage_) + 1 == len(model.labels_) == 200


def test_strays_get_a_low_probability_and_pull_no_centre(rng):
    centres = np.array([[0.0, 0], [14, 0], [15, 14]])
    X = np.r_[rng.normal(centres.repeat(100, axis=0)), rng.uniform(-3, 18, (40, 2))]
    model = FusionClustering().fit(X)
    np.testing.assert_allclose(model.cluster_centers_, X[:300].reshape(3, 100, 2).mean(1), atol=0.1)
    far = np.linalg.norm(X[:, None] - centres, axis=2).min(1) > 5
    assert model.probabilities_[far].max() < 0.5
    assert np.median(model.probabilities_[:300].max(1)) > 0.95


@pytest.mark.grid
@pytest.mark.parametrize("width", [2, 10])
@pytest.mark.parametrize(
    "law",
    [stats.norm, stats.uniform, stats.lognorm(0.6), stats.t(3)],
    ids=["normal", "uniform", "skewed", "t"],
)
def test_one_cloud_is_one_cluster(law, width, rng):
    assert FusionClustering().fit(law.rvs(size=(400, width), random_state=rng)).n_clusters_ == 1
