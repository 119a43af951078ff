"""The estimators on rows that belong to units."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import PanelOLS
from scipy import optimize, special, stats
from sklearn.metrics import adjusted_rand_score as ari

import fusiontorch as ft
from fusiontorch import HSA, SubgroupRegressor, datasets


def unbalanced(rng, count=60, most=9):
    """Shuffled rows of units of which some have one row; and an x that follows their levels."""
    units = rng.permutation(np.arange(count).repeat(1 + np.arange(count) % most))
    levels = rng.normal(size=count)[units]
    return units, levels, rng.normal(size=(len(units), 2)) + 0.3 * levels[:, None]


def trends(rng, count=40, visits=6, slopes=(-0.4, 0.8)):
    units, time = np.arange(count).repeat(visits), np.tile(np.arange(1.0 * visits), count)
    groups = np.arange(count) % len(slopes)
    eta = np.take(slopes, groups)[units] * time + 0.5 * rng.normal(size=count)[units]
    return time[:, None], eta, units, groups


def kinds(model):
    return {note.kind for note in model._fit.notes}


@pytest.fixture(scope="module")
def visits():
    rng = np.random.default_rng(0)
    time, eta, units, groups = trends(rng)
    table = pd.DataFrame({"time": time[:, 0], "y": eta + 0.6 * rng.normal(size=len(eta))})
    table["patient"] = [f"P{unit:02}" for unit in units]
    X, y, names = table[["time"]], table.y, table.patient
    return SubgroupRegressor(varying="all").fit(X, y, units=names), X, y, names, groups


def test_fixed_intercepts_match_linearmodels(rng):
    units, levels, x = unbalanced(rng)
    y = 5 * levels + x @ [1.0, -2.0] + rng.standard_t(4, len(x))
    model = HSA(intercept="fixed", n_groups=1, varying=[0]).fit(x, y, units=units)
    index = pd.MultiIndex.from_arrays([units, np.arange(len(y))])
    expected = PanelOLS(pd.Series(y, index), pd.DataFrame(x, index), entity_effects=True).fit(
        cov_type="clustered", cluster_entity=True, group_debias=True
    )
    found = model.summary().coefficients.iloc[1:]
    np.testing.assert_allclose(found["coef"], expected.params, atol=1e-5)
    np.testing.assert_allclose(found["std err"], expected.std_errors, rtol=0.01)
    own = expected.estimated_effects.groupby(level=0).mean().iloc[:, 0]
    np.testing.assert_allclose(model.unit_coef_["intercept"], own, atol=1e-4)
    assert model.group_coef_[0, 0] == pytest.approx(own.mean(), abs=1e-4)


def test_random_intercepts_match_statsmodels(rng):
    units, _, x = unbalanced(rng, 150)
    y = 3 + 2 * rng.normal(size=150)[units] + x @ [1.0, -2.0] + rng.normal(size=len(x))
    model = HSA(intercept="random", n_groups=1).fit(x, y, units=units)
    expected = sm.MixedLM(y, sm.add_constant(x), units).fit(reml=False, gtol=1e-8)
    found = model.summary().coefficients
    np.testing.assert_allclose(found["coef"], expected.fe_params, atol=1e-4)
    np.testing.assert_allclose(found["std err"], expected.bse_fe, rtol=0.2)
    np.testing.assert_allclose(model.predict(x, units=units), expected.fittedvalues, atol=1e-3)
    assert model.covariances_.item() == pytest.approx(expected.scale, rel=1e-3)


def test_random_slopes_match_statsmodels(rng):
    time, _, units, _ = trends(rng, 80)
    own = rng.multivariate_normal([1, 0.5], [[1, 0.2], [0.2, 0.25]], 80)[units]
    y = own[:, 0] + own[:, 1] * time[:, 0] + 0.5 * rng.normal(size=len(units))
    model, design = HSA().fit(time, y, units=units), sm.add_constant(time)
    expected = sm.MixedLM(y, design, units, design).fit(reml=False)
    assert model.n_groups_ == 1
    assert "random intercepts and slopes" in "".join(model.summary().notes)
    np.testing.assert_allclose(model.predict(time, units=units), expected.fittedvalues, atol=0.01)


LAWS = {
    "logistic": lambda eta: stats.bernoulli(special.expit(eta)),
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
    "negative_binomial": lambda eta: stats.nbinom(4, 4 / (4 + np.exp(eta))),
    "gamma": lambda eta: stats.gamma(5, scale=np.exp(eta) / 5),
}


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_random_intercepts_in_a_glm_match_integration_on_a_grid(family, rng):
    units, levels, x = unbalanced(rng, 80)
    y, grid = LAWS[family](levels + 0.5 * x[:, 1]).rvs(random_state=rng), np.linspace(-6, 6, 121)

    def cost(values):
        logs = LAWS[family](values[0] + values[1] * x[:, 1] + values[2] * grid[:, None]).logpmf(y)
        return -special.logsumexp(logs @ np.eye(80)[units] - grid[:, None] ** 2 / 2, axis=0).sum()

    expected = optimize.minimize(cost, [0, 0, 1]).x
    model = HSA(family, intercept="random", n_groups=1).fit(x[:, 1:], y, units=units)
    np.testing.assert_allclose(model.group_coef_[0], expected[:2], atol=2e-3)
    means = LAWS[family](expected[0] + expected[2] * grid).mean()
    average = np.average(means, weights=stats.norm.pdf(grid))
    assert model.predict([[0.0]])[0] == pytest.approx(average, rel=0.01)


@pytest.mark.grid
@pytest.mark.parametrize("family", LAWS)
def test_every_family_finds_groups_of_units(family, rng):
    time, eta, units, groups = trends(rng, 40, 20, (-0.2, 0.2))
    y = LAWS[family](eta + 1.5 * (family != "logistic")).rvs(random_state=rng)
    model = HSA(family).fit(time, y, units=units)
    assert ari(groups, model.unit_labels_) > 0.89
    np.testing.assert_allclose(model.group_coef_[:, 1], [-0.2, 0.2], atol=0.08)


@pytest.mark.parametrize("intercept", ["auto", "fixed", "random", "common"])
def test_the_standard_panel_is_classified_as_by_the_bayes_rule(intercept):
    data = datasets.grouped_panel(random_state=1)
    model = SubgroupRegressor(varying="all", intercept=intercept)
    model.fit(data.X, data.y, units=data.units)
    assert ari(data.bayes_labels, model.unit_labels_) > 0.88
    np.testing.assert_array_equal(model.labels_, model.unit_labels_.to_numpy()[data.units])
    assert model.path_[0].theta.shape == (2500, 3, 1)


@pytest.mark.parametrize("slopes", ["normal", "uniform", "exponential"])
def test_units_that_differ_smoothly_are_one_group(slopes):
    data = datasets.smooth_panel(60, 15, slopes=slopes, random_state=0)
    model = SubgroupRegressor(varying="all").fit(data.X, data.y, units=data.units)
    assert (model.n_groups_, "smooth" in kinds(model)) == (1, True)


def test_groups_whose_units_also_vary_smoothly_are_not_tiled(rng):
    time, _, units, groups = trends(rng, 200)
    own = rng.normal([0, 0], [0.7, 0.25], (200, 2)) + np.outer(groups, [4, 1])
    y = own[units, 0] + own[units, 1] * time[:, 0] + 0.1 * rng.normal(size=len(units))
    model = SubgroupRegressor(varying="all").fit(time, y, units=units)
    assert ari(groups, model.unit_labels_) > 0.95


def test_row_order_and_scales_change_nothing(visits, rng):
    model, X, y, names, groups = visits
    order = rng.permutation(len(y))
    other = SubgroupRegressor(varying="all")
    other.fit(7 * X.iloc[order], 1e3 * y.iloc[order] + 5, units=names.iloc[order])
    pd.testing.assert_series_equal(other.unit_labels_, model.unit_labels_)
    assert model.unit_labels_.index.name == "patient"
    np.testing.assert_array_equal(model.unit_labels_, groups)


def test_predictions_use_what_is_known_of_a_unit(visits):
    model, X, y, names, groups = visits
    later = pd.DataFrame({"time": [10.0] * 3})
    found, own = model.predict(later, units=["P01", "P00", "new"]), model.unit_coef_
    np.testing.assert_allclose(found[:2], own.loc[["P01", "P00"]] @ [1, 10], atol=1e-3)
    assert found[2] == pytest.approx(model.predict(later)[0])
    assert model.predict_group(later, units=["P01", "P00", "P01"]).tolist() == [1, 0, 1]
    strangers = model.predict_group(X, y, units="new " + names)
    np.testing.assert_array_equal(strangers, groups.repeat(6))
    assert model.score(X, y, units=names) > 0.9 > 0.3 > model.score(X, y)


@pytest.mark.parametrize("labels", ["names", "numbers", "days", "pairs"])
def test_units_are_saved_and_pickled(visits, labels, tmp_path):
    _, X, y, names, _ = visits
    numbers = names.str[1:].astype(int)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(numbers, "D")
    units = {
        "names": names,
        "numbers": numbers,
        "days": days,
        "pairs": numbers.map(lambda k: (k, 1)),
    }
    model = SubgroupRegressor(varying="all", intercept="fixed").fit(X, y, units=units[labels])
    ft.save(model, tmp_path / "model")
    for copy in (ft.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.score(X, y, units=units[labels]) == model.score(X, y, units=units[labels]) > 0.9
        assert str(copy.summary()) == str(model.summary())
        pd.testing.assert_frame_equal(copy.unit_coef_, model.unit_coef_)


def test_errors_allow_for_serial_correlation(rng):
    """Both x and the noise are random walks, so errors from the model alone are far too small."""
    units, model, fits = np.arange(40).repeat(20), HSA(intercept="fixed", n_groups=1), []
    for _ in range(40):
        x, y = rng.normal(size=(2, 40, 20)).cumsum(2).reshape(2, -1)
        fits.append(model.fit(x[:, None], y, units=units).summary().coefficients.iloc[1, :2])
    slopes, errors = np.transpose(fits)
    assert errors.mean() == pytest.approx(slopes.std(), rel=0.25)


def test_a_covariate_of_the_units_informs_the_shares(rng):
    time, eta, units, groups = trends(rng, 80)
    X = pd.DataFrame({"time": time[:, 0], "age": (2 * groups + rng.normal(size=80))[units]})
    model = SubgroupRegressor(varying="time").fit(X, eta + rng.normal(size=480), units=units)
    assert model.summary().facts["Group shares"] == "depend on age"
    assert model.predict_group(pd.DataFrame({"time": 0.0, "age": [-1.0, 3.0]})).tolist() == [0, 1]


def test_wild_rows_a_ceiling_and_two_responses(rng):
    time, eta, units, groups = trends(rng, 40, 10)
    noise = rng.normal(size=(2, 400))
    responses = eta + rng.standard_t(1.5, 400), np.minimum(eta + noise[0], 4), (eta + noise).T
    for y in responses:
        model = SubgroupRegressor(varying="all").fit(time, y, units=units)
        assert ari(groups, model.unit_labels_) == 1
        np.testing.assert_allclose(model.group_coef_.reshape(2, -1)[:, -1], [-0.4, 0.8], atol=0.1)


def test_columns_are_selected_beside_the_units_levels(rng):
    time, eta, units, groups = trends(rng, 60)
    x = np.c_[time, rng.normal(size=(360, 20)), rng.normal(size=(60, 10))[units]]
    y = eta + 2 * rng.normal(size=60)[units] + 0.5 * x[:, 1] + 3 * x[:, -1] + rng.normal(size=360)
    model = SubgroupRegressor(varying=[0]).fit(x, y, units=units)
    assert np.flatnonzero(model.support_).tolist() == [0, 29]
    assert ari(groups, model.unit_labels_) > 0.85


def test_many_units_are_searched_on_a_sample():
    data = datasets.grouped_panel(900, 25, random_state=0)
    model = SubgroupRegressor(varying="all", intercept="fixed", max_rows=150)
    model.fit(data.X, data.y, units=data.units)
    assert model.route_ == "stratified"
    assert ari(data.bayes_labels, model.unit_labels_) > 0.97
    assert len(model.path_[0].labels) == len(data.y)


def test_resampling_draws_whole_units(visits):
    model, X, y, names, _ = visits
    stability = model.stability(X, y, n_resamples=4, units=names)
    assert stability.adjusted_rand.min() > 0.85
    assert not np.ptp(stability.agreement.reshape(-1, 6), axis=1).any()
    result = model.test_groups(X, y, n_resamples=19, units=names)
    assert (result.pvalue, result.null_model) == (0.05, "one group with random effects")
    for method in (model.stability, model.test_groups):
        with pytest.raises(ValueError, match="fitted with units; pass them"):
            method(X, y)


def test_weights_of_zero_leave_rows_out(visits):
    _, X, y, names, _ = visits
    used = (X.time != 2) & (names != "P05")
    whole = SubgroupRegressor(varying="all").fit(X, y, 1.0 * used, units=names)
    part = SubgroupRegressor(varying="all").fit(X[used], y[used], units=names[used])
    np.testing.assert_allclose(whole.group_coef_, part.group_coef_)
    assert whole.unit_labels_["P05"] == 1


def test_units_of_one_row_are_rows():
    X, y, *_ = datasets.equal_groups(100, random_state=0)
    model = SubgroupRegressor().fit(X, y, units=np.arange(100))
    np.testing.assert_array_equal(model.unit_labels_, SubgroupRegressor().fit(X, y).labels_)


def test_a_number_of_groups_that_is_not_there_is_still_given():
    data = datasets.smooth_panel(12, 6, random_state=0)
    model = SubgroupRegressor(n_groups=7, varying=[0], intercept="random")
    assert model.fit(data.X, data.y, units=data.units).unit_labels_.nunique() == 7


UNITS, TIME = np.arange(6).repeat(4), np.tile(np.arange(4.0), 6)
FIXED = SubgroupRegressor(intercept="fixed", varying=[0])


@pytest.mark.parametrize(
    ("model", "X", "units", "message"),
    [
        (FIXED, np.c_[TIME], np.r_[UNITS[:5], np.nan, UNITS[6:]], "missing label at row 5"),
        (FIXED, np.c_[TIME], UNITS[1:], "one label for each of the 24 rows"),
        (FIXED, np.c_[TIME], np.arange(24), "Every unit has one row"),
        (FIXED, np.c_[TIME], None, "Pass units"),
        (FIXED, np.c_[TIME, UNITS], UNITS, "column 'x1' of X is constant, so the fixed intercepts"),
        (FIXED, np.c_[TIME, TIME + UNITS], UNITS, "'x1' of X follows from the columns before it"),
        (SubgroupRegressor(intercept="fixed"), np.c_[TIME], UNITS, "nothing differs"),
        (SubgroupRegressor(), np.c_[TIME], 0 * UNITS, "the same for every row"),
        (SubgroupRegressor(n_groups=7), np.c_[TIME], UNITS, "at most the 6 units"),
        (SubgroupRegressor(refine=False), np.c_[TIME], UNITS, "units needs refine=True"),
        (HSA("poisson", intercept="fixed"), np.c_[TIME], UNITS, "needs a Gaussian y"),
        (HSA(), pd.DataFrame({"id": UNITS}), pd.Series(UNITS, name="id"), "holds the units"),
    ],
)
def test_bad_input_names_its_cause(model, X, units, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, np.arange(24) ** 2 % 11, units=units)
