"""LoCO's multiscale score, and the columns that set a row apart."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from sklearn.metrics import roc_auc_score

import fusiontorch as ft
from fusiontorch import LoCO, datasets


def multiscale(**options):
    return LoCO(scoring="multiscale", **options)


def test_the_measures_match_their_definitions(rng):
    X = rng.normal(size=(120, 3))
    nearest = np.sort(cdist(X, X), axis=1)[:, 1:]
    near, wide = nearest[:, :5].mean(1), nearest[:, :12].mean(1)
    raw = np.c_[LoCO().fit(X).scores_by_k_.mean(1), np.log(np.c_[near, wide] + near.mean() / 1e3)]
    low, middle = np.quantile(raw, [0.25, 0.5], axis=0)
    expected = (raw - middle) / (middle - low) * ndtri(0.75)
    for model in (multiscale().fit(X), multiscale(metric="precomputed").fit(cdist(X, X))):
        np.testing.assert_allclose(model.scores_by_scale_, expected, atol=1e-8)
        np.testing.assert_allclose(model.scores_, expected.max(1), atol=1e-8)


def test_copies_and_a_large_clump_do_not_vouch_for_each_other(rng):
    X = np.r_[rng.normal(size=(600, 2)), [[25, 25]] * 22, rng.normal(-20, 0.3, (25, 2))]
    model = multiscale().fit(X)
    assert model.scores_[600:].min() > max(model.scores_[:600].max(), -model.offset_)
    np.testing.assert_array_equal(model.score_samples(X[::-1]), -model.scores_[::-1])


@pytest.mark.parametrize("scenario", ["unequal", "doubled", "equal", "ring", "fading ring"])
def test_it_keeps_the_local_outliers(scenario):
    X, _, outlier, _ = datasets.local_outliers(scenario, random_state=0)
    assert roc_auc_score(outlier, multiscale().fit(X).scores_) > 0.99


@pytest.mark.parametrize("width", [1, 2, 10, 40])
def test_false_alarms_are_as_rare_as_they_should_be(width, rng):
    *olds, new = rng.normal(size=(5, 1000, width)) * rng.uniform(1, 2, width)
    model, *others = (multiscale().fit(old) for old in olds)  # the rate varies from fit to fit
    assert 0.003 < np.mean([m.predict(new) < 0 for m in (model, *others)]) < 0.025
    assert np.mean(model.p_values(new) <= 0.05) == pytest.approx(0.05, abs=0.02)
    assert np.mean(model.p_values() <= 0.05) == 0.05


@pytest.mark.parametrize("scoring", ["published", "multiscale"])
def test_the_columns_that_set_a_row_apart(scoring, rng):
    size = rng.normal(size=(200, 1))
    table = pd.DataFrame((size + rng.normal(0, 0.1, (200, 3))) * [1e3, 1, 1e-3], columns=[*"abc"])
    table.loc[7] = [-1e3, -1, 4e-3]
    model = LoCO(scoring=scoring, metric="seuclidean").fit(table)
    for lines in (model.explain(), model.explain(table.loc[[7]])):
        first = lines.query("row == 7").iloc[0]
        assert (first["column"], first["value"]) == ("c", 4e-3)
        assert first["typical"] < 2e-3
    with pytest.raises(ValueError, match="no columns to name"):
        LoCO(metric="precomputed").fit(cdist(size, size)).explain()


def test_it_is_saved_and_pickled(rng, tmp_path):
    X, new = rng.normal(size=(50, 2)).repeat(2, axis=0), rng.normal(size=(5, 2))
    ft.save(model := multiscale().fit(X), tmp_path / "model")
    for copy in (ft.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.decision_function(new), model.decision_function(new))
        np.testing.assert_array_equal(copy.score_samples(X), -model.scores_)


def test_an_unknown_scoring_is_named(rng):
    with pytest.raises(ValueError, match="scoring must be one of"):
        LoCO(scoring="wide").fit(rng.normal(size=(30, 2)))


def test_a_long_tail_does_not_raise_the_threshold_out_of_reach(rng):
    """Skew widens the spreads, which shrinks every score. A normal cloud has 1% marked."""
    marked = [multiscale().fit_predict(rng.lognormal(size=(300, 3))) < 0 for _ in range(10)]
    assert 0.005 < np.mean(marked) < 0.05


@pytest.mark.parametrize(("width", "spread"), [(1, 2), (1, 10), (2, 2), (2, 10)])
def test_rounded_values_raise_few_false_alarms(width, spread, rng):
    X = rng.normal(0, spread, (1500, width)).round()
    assert np.mean(multiscale().fit_predict(X) < 0) < 0.04


def test_the_ends_of_a_range_of_whole_numbers_are_ordinary(rng):
    ages = np.r_[rng.integers(18, 70, 1500), 120.0][:, None]
    assert ages[multiscale().fit_predict(ages) < 0].tolist() == [[120]]
