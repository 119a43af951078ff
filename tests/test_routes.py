"""Large tables: the routes, and what stands for the rows that a path leaves out."""

import numpy as np
import pytest
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score, rand_score

import fusiontorch as ft
from fusiontorch import datasets

PUBLISHED = {"criterion": "mbic", "refine": False}


def test_a_sampled_search_loses_nothing_against_all_pairs():
    data = datasets.equal_groups(2500, n_groups=3, random_state=0)
    whole = ft.SubgroupRegressor().fit(data.X, data.y)
    sampled = ft.SubgroupRegressor(max_rows=200).fit(data.X, data.y)
    assert (whole.route_, sampled.route_) == ("all pairs", "stratified")
    np.testing.assert_array_equal(sampled.labels_, whole.labels_)
    tables = (model.summary().coefficients[["coef", "std err"]] for model in (sampled, whole))
    np.testing.assert_allclose(*tables, rtol=1e-4, atol=1e-5)
    assert sampled.path_[0].theta.shape == (2500, 1, 1)
    assert sampled.path_[0].approximate
    assert not whole.path_[0].approximate


def test_the_order_of_the_rows_does_not_change_the_sample(rng):
    data, order = datasets.equal_groups(600, random_state=1), rng.permutation(600)
    first, second = (
        ft.SubgroupRegressor(max_rows=100).fit(data.X[rows], data.y[rows])
        for rows in (slice(None), order)
    )
    np.testing.assert_array_equal(first.path_[5].theta[order], second.path_[5].theta)


def test_a_group_too_small_for_the_sample_shows_on_the_second_look(rng):
    y = np.r_[rng.normal(size=3980), rng.normal(9, 1, 20)]
    model = ft.SubgroupRegressor(max_rows=400).fit(None, y)
    assert np.bincount(model.labels_).tolist() == [3980, 20]


@pytest.mark.parametrize(
    "options", [{}, {"route": "divided", **PUBLISHED}], ids=["sample", "blocks"]
)
def test_rare_categories_stay_estimable(options, rng):
    groups, category = rng.integers(2, size=1500), np.r_[0, 0, 0, 1, 1, 1, np.full(1494, 2)]
    y = 8 * groups + 0.5 * category + rng.normal(0, 0.3, 1500)
    model = ft.SubgroupRegressor(categorical=[0], max_rows=100, **options)
    model.fit(category[:, None], y)
    assert rand_score(groups, model.labels_) > 0.98
    assert np.isfinite(model.coef_).all()


def test_several_responses_keep_their_standard_errors():
    data = datasets.two_responses(1200, random_state=0)
    few, more = (ft.SubgroupRegressor(max_rows=n).fit(data.X, data.y) for n in (150, 400))
    assert rand_score(data.bayes_labels, few.labels_) > 0.995
    errors = few.summary().coefficients["std err"]
    np.testing.assert_allclose(errors, more.summary().coefficients["std err"], rtol=0.05)
    np.testing.assert_allclose(errors[errors.index.str.contains("x")], 1200**-0.5, rtol=0.1)


@pytest.mark.parametrize("route", ["stratified", "divided", "neighbours"])
def test_the_published_estimator_on_each_route(route):
    data = datasets.round_clusters(800, setting=5, random_state=0)
    model = ft.FusionClustering(n_clusters=5, route=route, max_rows=200, **PUBLISHED).fit(data.X)
    assert model.route_ == route
    assert rand_score(data.labels, model.labels_) > 0.98
    assert any("approximate" in note for note in model.notes_) == (route != "neighbours")


def test_the_hierarchy_of_a_sampled_clustering_has_every_row():
    data = datasets.round_clusters(12_000, setting=5, random_state=0)
    model = ft.FusionClustering(max_rows=150).fit(data.X)
    assert model.n_clusters_ == 5
    assert hierarchy.is_valid_linkage(model.linkage_)
    assert model.linkage_[-1, 3] == 12_000
    cut = hierarchy.fcluster(model.linkage_, 5, "maxclust")
    assert adjusted_rand_score(cut, model.labels_) == 1


def test_hsa_searches_a_sample_and_refits_on_all_the_rows():
    data = datasets.two_planes(7000, family="poisson", random_state=0)
    model = ft.HSA("poisson", max_rows=100).fit(data.X, data.y)
    assert model.route_ == "stratified"
    assert rand_score(data.bayes_labels, model.labels_) > 0.97


def test_a_route_that_would_not_fit_gives_way(monkeypatch):
    data = datasets.equal_groups(5200, p=5, random_state=0)
    monkeypatch.setattr("fusiontorch._proposals.routes.available_bytes", lambda _: 10**7)
    assert ft.SubgroupRegressor(**PUBLISHED).fit(data.X, data.y).route_ == "stratified"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"route": "fast"}, "route must be"),
        ({"route": "divided"}, "published estimator"),
        ({"route": "stratified", "graph": "knn"}, "would ignore the graph"),
        ({"max_rows": 5}, "max_rows"),
    ],
)
def test_bad_routes_are_refused(options, message, rng):
    with pytest.raises(ValueError, match=message):
        ft.FusionClustering(**options).fit(rng.normal(size=(30, 2)))
