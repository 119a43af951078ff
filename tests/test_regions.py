"""`GraphRegressor`, on maps and along lines."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import sparse, special
from sklearn.metrics import adjusted_rand_score as ari

import fusiontorch as ft
from fusiontorch import GraphRegressor

LAWS = {
    "gaussian": (sm.families.Gaussian(), lambda rng, eta: rng.normal(eta, 0.5)),
    "poisson": (sm.families.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta))),
    "gamma": (
        sm.families.Gamma(sm.families.links.Log()),
        lambda rng, eta: rng.gamma(8, np.exp(eta) / 8),
    ),
    "logistic": (sm.families.Binomial(), lambda rng, eta: rng.binomial(20, special.expit(eta))),
}


def halves(rng, n=300):
    """The intercept differs between east and west, and the slope between north and south."""
    places, x = rng.random((n, 2)), rng.normal(size=(n, 1))
    sides = places > 0.5
    return places, x, sides, 2.0 * sides[:, 0] + np.where(sides[:, 1], 1, -1) * x[:, 0]


@pytest.fixture(scope="module")
def town():
    rng = np.random.default_rng(0)
    places, x, sides, eta = halves(rng)
    X = pd.DataFrame({"size": x[:, 0], "age": rng.normal(5, 2, len(x))})
    y, places = rng.normal(eta - X.age, 0.3), pd.DataFrame(places, columns=["east", "north"])
    return GraphRegressor(varying="size").fit(X, y, places), X, y, places, sides


def test_each_coefficient_has_its_own_regions(town):
    model, *_, sides = town
    assert model.n_regions_.tolist() == [2, 2]
    assert min(map(ari, sides.T, model.coef_labels_.T)) > 0.85
    assert 0 < model.lam_ < np.inf


def test_estimates_are_those_of_least_squares_given_the_regions(town):
    model, X, y, *_ = town
    first, second = np.eye(2)[model.coef_labels_.T]
    expected = sm.OLS(y, np.c_[first, second * X[["size"]].to_numpy(), X.age]).fit()
    found = model.summary().coefficients
    np.testing.assert_allclose(found["coef"], expected.params, atol=1e-5)
    np.testing.assert_allclose(found["std err"], np.maximum(expected.bse, expected.HC1_se), 1e-3)
    assert "take the regions as given" in str(model.summary())


@pytest.mark.parametrize("family", LAWS)
def test_a_map_with_no_regions_is_the_plain_glm(family, rng):
    (law, draw), x = LAWS[family], rng.normal(size=(200, 2))
    y, offset = draw(rng, 0.5 + x @ [0.5, -0.3]), rng.normal(0, 0.02, 200)
    trials = {"trials": 20} if family == "logistic" else {}
    model = GraphRegressor(family).fit(x, y, rng.random((200, 2)), offset=offset, **trials)
    expected = sm.GLM(np.c_[y, 20 - y] if trials else y, sm.add_constant(x), law, offset).fit()
    assert (model.n_regions_.tolist(), model.lam_) == ([1, 1, 1], np.inf)
    np.testing.assert_allclose(model.row_coef_[0], expected.params, atol=1e-5)
    np.testing.assert_allclose(model.summary().coefficients["std err"], expected.bse, rtol=0.2)


@pytest.mark.grid
@pytest.mark.parametrize("family", ["poisson", "gamma", "logistic", "negative_binomial"])
def test_every_family_finds_regions(family, rng):
    places, x, sides, eta = halves(rng)
    time, draw = rng.uniform(3, 9, len(x)), LAWS.get(family, LAWS["poisson"])[1]
    extras = {"logistic": {"trials": 20}, "gamma": {}}.get(family, {"exposure": time})
    y = draw(rng, eta + np.log(extras.get("exposure", 1)))
    model = GraphRegressor(family).fit(x, y, places, **extras)
    assert min(map(ari, sides.T, model.coef_labels_.T)) > 0.8
    assert model.score(x, y, coordinates=places, **extras) > 0.7


def test_coefficients_can_share_their_regions(rng):
    places, x, sides, eta = halves(rng)
    model = GraphRegressor(grouping="group").fit(x, rng.normal(eta, 0.3), places)
    np.testing.assert_array_equal(*model.coef_labels_.T)
    assert ari(sides @ [1, 2], model.coef_labels_[:, 0]) > 0.8


@pytest.mark.parametrize("seed", range(4))
def test_change_points_are_those_of_brute_force(seed):
    time = np.arange(300)
    y = np.random.default_rng(seed).normal((time >= 100) & (time < 220))
    sums, (a, b) = np.r_[0, y.cumsum()], np.triu_indices(299, 1) + np.array(1)
    explained = np.zeros((300, 300))
    for low, high in ((0, a), (a, b), (b, 300)):
        explained[a, b] += np.square(sums[high] - sums[low]) / (high - low)
    first, second = GraphRegressor().fit(None, y, time).change_points_["intercept"].astype(int)
    assert explained[first, second] > explained.max() - 1  # the search's noise has tails


def test_there_is_no_cap_on_the_regions(rng):
    step = np.arange(1200) // 20
    model = GraphRegressor().fit(None, rng.normal(5.0 * (step % 2) + 0.3 * step, 0.5))
    assert ari(step, model.coef_labels_[:, 0]) == 1


def test_outliers_and_a_noisy_corner_make_no_regions(rng):
    places = rng.random((600, 2))
    for y in (rng.standard_t(2, 600), rng.normal(0, 1 + 3 * (places.max(1) < 0.5))):
        assert GraphRegressor().fit(None, y, places).n_regions_ == 1


def test_row_order_and_scales_change_nothing(town, rng):
    model, X, y, places, _ = town
    order = rng.permutation(len(y))
    other = GraphRegressor(varying="size")
    other.fit(3 * X.iloc[order], 100 * y[order] + 7, 1e3 * places.iloc[order] - 50)
    np.testing.assert_array_equal(other.coef_labels_, model.coef_labels_[order])


def test_new_places_take_the_nearest_site(town):
    model, X, _, places, _ = town
    corners = pd.DataFrame({"east": [0.1, 0.9, 0.1], "north": [0.1, 0.1, 0.9]})
    found = model.predict(pd.DataFrame({"size": [2.0] * 3, "age": 1.0}), corners)
    np.testing.assert_allclose(found, [-3, -1, 1], atol=0.2)
    with pytest.raises(ValueError, match="has no known place"):
        model.predict(X)
    with pytest.raises(ValueError, match="must have the columns"):
        model.predict(X, places[["north", "east"]])


def test_repeated_dates_are_one_site(rng):
    days = pd.Series(pd.date_range("2020-01-01", periods=40).repeat(5), name="day")
    model = GraphRegressor().fit(None, rng.normal(3.0 * (days >= "2020-01-21")), days)
    assert model.summary().facts["Sites"] == "40"
    assert list(model.change_points_["intercept"]) == [np.datetime64("2020-01-21")]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, ft.graphs.from_matrix])
def test_a_graph_of_units_may_be_disconnected(form, rng):
    links = np.diag(1.0 * (np.arange(29) != 19), 1)
    names = np.array([f"district {k:02}" for k in range(30)]).repeat(4)
    y, graph = rng.normal(4.0 * (np.arange(120) < 40), 0.5), form(links + links.T)
    model = GraphRegressor().fit(None, y, graph=graph, units=names)
    assert ari(np.arange(120) // 40, model.coef_labels_[:, 0]) == 1
    assert "2 separate pieces" in str(model.summary())
    found = model.predict(np.empty((2, 0)), units=["district 03", "district 25"])
    np.testing.assert_allclose(found, [y[:40].mean(), y[80:].mean()], atol=1e-5)


def test_a_region_with_no_events_gets_a_warning(rng):
    with pytest.warns(UserWarning, match="likelihood has no maximum"):
        model = GraphRegressor("poisson").fit(None, rng.poisson(4.0 * (np.arange(80) < 40)))
    assert np.isfinite(model.row_coef_).all()


def test_a_model_is_saved_and_pickled(town, tmp_path):
    model, X, _, places, _ = town
    ft.save(model, tmp_path / "model")
    for copy in (ft.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict(X, places), model.predict(X, places))
        assert str(copy.summary()) == str(model.summary())


def test_a_map_shows_each_site_and_a_line_shows_steps(town):
    model, *_, places, _ = town
    (dots,) = ft.plots.regions(model, "size", Figure().subplots()).collections
    shown = pd.DataFrame(np.c_[dots.get_offsets(), dots.get_array()]).sort_values(0)
    expected = places.assign(slope=model.row_coef_[:, 1]).sort_values("east")
    np.testing.assert_allclose(shown, expected)
    line = GraphRegressor().fit(None, np.repeat([0.0, 5.0], 20) + np.sin(np.arange(40)) / 9)
    (steps,) = ft.plots.regions(line, ax=Figure().subplots()).lines
    np.testing.assert_allclose(steps.get_ydata(), line.row_coef_[:, 0])


LINE = np.arange(12.0)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"coordinates": 0 * LINE}, "the same for every row"),
        ({"coordinates": LINE[1:]}, "11 rows, but needs 12"),
        ({"coordinates": np.r_[np.nan, LINE[1:]]}, "coordinates.*row 0"),
        ({"coordinates": LINE, "units": LINE // 2}, "has several coordinates"),
        ({"graph": np.eye(12, k=1)[:5]}, "square matrix"),
        ({"graph": np.eye(6, k=1)}, "6 nodes, but there are 12 rows"),
        ({"graph": np.diag(1.0 * (LINE[1:] > 1), 1)}, "disconnected, and the piece with row 0"),
    ],
)
def test_bad_places_name_their_cause(where, message):
    with pytest.raises(ValueError, match=message):
        GraphRegressor().fit(np.sin(LINE)[:, None], np.cos(LINE**2), **where)
