"""Stability, descriptions, metrics and plots."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from designs import grouped
from matplotlib.figure import Figure
from sklearn import metrics as reference

from fusiontorch import FusionClustering, SubgroupRegressor, graphs, metrics, plots

DATA = grouped(60, gap=8, noise=0.3)
TABLE = pd.DataFrame(DATA.x, columns=["cost in $_$", "age"])
POINTS = grouped(60, p=0, q=3, gap=6).y


@pytest.fixture(scope="module")
def regression():
    return SubgroupRegressor().fit(TABLE, DATA.y[:, 0])


def test_clear_groups_are_stable_and_forced_ones_are_not(regression, rng):
    solid = regression.stability(TABLE, DATA.y[:, 0], n_resamples=3)
    assert solid.jaccard.min() > 0.9
    assert solid.coef.shape == (3, 2)
    noise = rng.normal(size=(60, 2))
    forced = FusionClustering(n_clusters=4).fit(noise).stability(noise, n_resamples=3)
    assert forced.jaccard.mean() < 0.7
    assert forced.agreement.mean() < 0.9 < solid.agreement.mean()
    assert "4 in 100%" in str(forced)


def test_a_fixed_graph_cannot_be_resampled():
    model = FusionClustering(graph=graphs.knn(POINTS, 5)).fit(POINTS)
    with pytest.raises(ValueError, match="give graph as a function"):
        model.stability(POINTS)


def test_description_picks_the_telling_variables_and_matches_statsmodels(rng):
    table = pd.DataFrame(rng.normal(50, 10, (500, 3)), columns=["a", "age", "b"])
    table = table.assign(sex=rng.choice(["f", "m"], 500), site=1.0, months=12 * table["age"])
    upper = 0.1 * (table["age"] - 50) + 1.5 * (table["sex"] == "m") + rng.logistic(size=500) > 0
    model = SubgroupRegressor().fit(None, 20 * upper + rng.normal(size=500))
    found = model.describe_groups(table.drop(columns="months"))
    expected = sm.Logit(upper, sm.add_constant(np.c_[table["age"], table["sex"] == "m"])).fit(
        disp=0
    )
    assert found.index[found["selected"]].tolist() == ["age", "sex[m]"]
    np.testing.assert_allclose(found["log-odds, group 1"][:2], expected.params[1:], rtol=0.01)
    assert found.loc["age", "between groups"] == pytest.approx(table["age"].corr(upper) ** 2)
    assert model.describe_groups(table)["selected"].sum() == 2


@pytest.mark.parametrize("n", [10, 200_000])
def test_indices_match_scikit_learn(n, rng):
    truth = np.arange(n) % 3
    labels = np.where(rng.random(n) < 0.7, truth, rng.integers(4, size=n))
    points = 1e6 + rng.normal(size=(n, 2)) + labels[:, None]
    names = np.array(list("abc"))[truth]
    assert metrics.rand_index(names, torch.tensor(labels)) == pytest.approx(
        reference.rand_score(truth, labels), rel=1e-5
    )
    assert metrics.adjusted_rand_index(names, labels) == pytest.approx(
        reference.adjusted_rand_score(truth, labels), rel=1e-5
    )
    assert metrics.davies_bouldin_index(points, labels) == pytest.approx(
        reference.davies_bouldin_score(points - 1e6, labels), rel=1e-4
    )


def test_errors_by_hand():
    assert metrics.matched_accuracy([0, 0, 1, 1, 2], [5, 5, 5, 1, 1]) == 0.6
    assert metrics.mean_absolute_error([1, 2], [[2], [5]]) == 2
    assert metrics.root_mean_squared_error([0, 0], [3, 4]) == pytest.approx(12.5**0.5)
    assert metrics.centre_errors([[0, 0], [9, 9]], [[9, 7], [0, 0]]) == pytest.approx((1, 0.5))
    with pytest.raises(ValueError, match="truth has 2 rows but labels has 3"):
        metrics.rand_index([0, 1], [0, 1, 1])


def test_plots_draw_the_data_on_the_given_axes(regression):
    figure = Figure()
    a, b, c, d, e = figure.subplots(1, 5)
    assert plots.path(regression, a) is a
    assert len(a.collections[0].get_segments()) == 60
    assert plots.criterion(regression, b) is b
    assert b.lines[0].get_ydata().min() == regression.criterion_path_.min()
    assert plots.dendrogram(regression, c) is c
    assert sum(len(lines.get_segments()) for lines in c.collections) == 59
    assert plots.groups(regression, TABLE, DATA.y[:, 0], d) is d
    assert [len(dots.get_offsets()) for dots in d.collections] == [20, 20, 20]
    assert plots.residuals(regression, TABLE, DATA.y[:, 0], e) is e
    assert sum(bar.get_height() for bar in e.containers[0]) == 60


def test_plots_of_a_clustering_keep_names_as_text():
    table = pd.DataFrame(POINTS[:, :2], columns=["cost in $_$", "age"])
    model, figure = FusionClustering().fit(table), Figure()
    axes = figure.subplots(1, 5)
    for plot, ax in zip((plots.path, plots.criterion, plots.dendrogram), axes, strict=False):
        plot(model, ax)
    plots.residuals(model, table, ax=axes[3])
    assert plots.groups(model, table, ax=axes[4]).get_xlabel() == "cost in $_$"
    figure.draw_without_rendering()  # read as mathematics, the name would not parse
