"""Agreement with the libraries around us: frames of any kind, and scikit-learn's routing."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
import torch
from fake_device import DEVICE, FakeDevice
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import fusiontorch as ft

KINDS = {"polars": pl.from_pandas, "arrow": pa.Table.from_pandas}
KINDS["batch"] = pa.RecordBatch.from_pandas


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 120
    site, group, dose = rng.choice(["30", "10", "20"], n), np.arange(n) % 2, rng.normal(size=n)
    y = dose + 2 * (site == "10") + 5 * group + rng.normal(0, 0.3, n)
    columns = {"dose": dose, "site": pd.Categorical(site), "age": rng.normal(size=n), "y": y}
    return pd.DataFrame(columns | {"id": [f"p{k // 6}{k % 2}" for k in range(n)], "group": group})


@pytest.mark.parametrize("kind", KINDS)
def test_other_frames_give_what_pandas_gives(kind, table):
    X, other = table[["dose", "site", "age"]], KINDS[kind](table)
    model = ft.SubgroupRegressor().fit(KINDS[kind](X), other["y"])
    expected = ft.SubgroupRegressor().fit(X, table["y"])
    assert model.common_names_ == ["dose", "site[20]", "site[30]", "age"]
    assert list(model.feature_names_in_) == list(X)
    assert str(model.summary()).replace("y0", "y") == str(expected.summary())
    np.testing.assert_array_equal(model.predict(KINDS[kind](X)), expected.predict(X))
    pd.testing.assert_frame_equal(
        model.describe_groups(KINDS[kind](X)), expected.describe_groups(X)
    )
    with pytest.raises(ValueError, match="same order"):
        model.predict(KINDS[kind](X[["age", "site", "dose"]]))


@pytest.mark.parametrize("kind", ["polars", "arrow"])
def test_every_way_in_takes_them(kind, table):
    convert, X, numbers = KINDS[kind], table[["dose", "site"]], table[["dose", "y"]]
    gaps = table[["y", "site", "group"]].mask(np.eye(120, 3, dtype=bool))

    def results(frame):
        whole, clusters = frame(table), ft.FusionClustering().fit(frame(gaps))
        panel = ft.SubgroupRegressor().fit(frame(X), whole["y"], units=whole["id"])
        glm = ft.HSA(varying=None).fit(frame(X), whole["y"], frame(table[["group"]]))
        return [
            clusters.predict_proba(frame(gaps)),
            panel.unit_labels_.index,
            glm.predict(frame(X), frame(table[["group"]])),
            ft.LoCO().fit(frame(numbers)).explain(frame(numbers))["column"],
            ft.Problem(whole["y"], frame(table[["dose"]]), units=whole["id"]).units,
            ft.graphs.knn(frame(numbers), 2).edges,
            ft.metrics.rand_index(whole["site"], whole["group"]),
        ]

    for ours, theirs in zip(results(convert), results(lambda t: t), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_frames_without_an_index_match_by_position(table):
    shuffled = table.sample(frac=1, random_state=0)
    model = ft.SubgroupRegressor().fit(pl.from_pandas(shuffled[["dose", "site"]]), shuffled["y"])
    assert ft.metrics.rand_index(shuffled["group"], model.labels_) == 1


def test_dates_and_lazy_frames_are_named():
    days = pa.table({"day": [datetime.date(2020, 1, 1 + k % 3) for k in range(20)]})
    with pytest.raises(ValueError, match="holds dates"):
        ft.SubgroupRegressor().fit(days, np.arange(20.0))
    with pytest.raises(TypeError, match=r"\.collect\(\)"):
        ft.LoCO().fit(pl.LazyFrame({"a": [1.0, 2.0]}))


def test_a_warning_points_at_the_users_line(rng):
    with pytest.warns(UserWarning, match="n_neighbors goes up") as caught:
        ft.LoCO().fit(rng.normal(size=(12, 2)))
    assert caught[0].filename == __file__


def test_scores_take_tensors_on_a_device():
    X, y, z, _ = ft.datasets.two_regimes(60, family="poisson", random_state=0)
    models = [ft.HSA("poisson").fit(X, y), ft.OutlierShiftRegressor().fit(X, y)]
    models += [ft.GraphRegressor().fit(X, y), ft.StructuralHSA(**SMALL).fit(X, y, z)]
    for model, extras in zip(models, [{}, {}, {}, {"candidates": z}], strict=True):
        expected = model.score(X, y, np.arange(60.0), **extras)
        with FakeDevice():
            remote = (torch.tensor(v, dtype=torch.float64).to(DEVICE) for v in (X, y, range(60)))
            assert model.score(*remote, **extras) == pytest.approx(expected)


SMALL = {"varying": None, "max_size": 1, "n_survivors": 1}


def routed_cases():
    rng, n = np.random.default_rng(0), 72
    X, z, size = rng.normal(size=(n, 1)), np.arange(n) % 2 + rng.random(n) / 2, 5 + np.arange(n) % 4
    level, units = X[:, 0] / 2 + 2 * (z > 0.75), np.arange(n) % 12
    y, counts = rng.normal(level, 0.2), rng.poisson(size * np.exp(level))
    shared = {"sample_weight": 1.0 + np.arange(n) % 3, "offset": rng.random(n) / 9}
    successes = rng.binomial(size, 1 / (1 + np.exp(1 - level)))
    return {
        "regression": (ft.SubgroupRegressor(), y, shared | {"units": units}),
        "censored": (ft.SubgroupRegressor(), y, {"censored": np.arange(n) % 9 == 0}),
        "shifts": (ft.OutlierShiftRegressor(), y, {"sample_weight": shared["sample_weight"]}),
        "poisson": (ft.HSA("poisson"), counts, shared | {"structure": z, "exposure": size}),
        "binomial": (ft.HSA("binomial"), successes, {"trials": size, "units": units}),
        "structural": (ft.StructuralHSA(**SMALL), y, {"candidates": np.c_[z, rng.random(n)]}),
        "map": (ft.GraphRegressor("poisson"), counts, {"coordinates": z, "exposure": size}),
    }, X


@pytest.mark.parametrize("case", routed_cases()[0])
@pytest.mark.grid
def test_extra_arguments_are_routed(case):
    cases, X = routed_cases()
    (model, y, extras), folds = cases[case], KFold(2)
    scored, expected = [name for name in extras if name != "censored"], []
    for train, test in folds.split(X):
        fitted = clone(model).fit(X[train], y[train], **{k: v[train] for k, v in extras.items()})
        expected.append(fitted.score(X[test], y[test], **{k: extras[k][test] for k in scored}))
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(**dict.fromkeys(extras, True))
        model.set_score_request(**dict.fromkeys([*scored, "sample_weight"], True))
        known = {k: extras[k] for k in scored if k != "sample_weight"}
        if known:
            model.set_predict_request(**dict.fromkeys(known, True))
        pipeline = make_pipeline(FunctionTransformer(), model)
        scores = cross_val_score(model, X, y, cv=folds, params=extras, error_score="raise")
        search = GridSearchCV(pipeline, {}, cv=folds, error_score="raise").fit(X, y, **extras)
        predicted = search.best_estimator_.predict(X, **known)
    np.testing.assert_allclose([*scores, search.best_score_], [*expected, np.mean(expected)])
    np.testing.assert_array_equal(predicted, search.best_estimator_[-1].predict(X, **known))


def test_weights_are_routed_to_a_clustering(rng):
    X, weight = rng.normal(size=(60, 2)), rng.random(60)
    with sklearn.config_context(enable_metadata_routing=True):
        model = ft.FusionClustering().set_fit_request(sample_weight=True)
        make_pipeline(FunctionTransformer(), model).fit_predict(X, sample_weight=weight)
    expected = ft.FusionClustering().fit(X, sample_weight=weight).cluster_centers_
    np.testing.assert_array_equal(model.cluster_centers_, expected)
