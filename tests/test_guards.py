"""What counts as groups: misfit of one group must not, and plain groups must."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from fusiontorch import SubgroupRegressor, datasets


@pytest.mark.grid
@pytest.mark.parametrize("seed", range(4))
def test_skewed_noise_that_spreads_with_x_is_one_group(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 10, (150, 1))
    assert SubgroupRegressor().fit(x, x[:, 0] * rng.gamma(2, size=150)).n_groups_ == 1


def test_a_curve_does_not_bridge_separate_clumps(rng):
    group = np.arange(400) % 2
    x = 10 * group + rng.normal(size=400)
    y = np.where(group, 0.4 * x - 1, x) + 0.5 * rng.normal(size=400)
    assert adjusted_rand_score(group, SubgroupRegressor().fit(x[:, None], y).labels_) > 0.95


def test_a_wave_through_even_rows_is_one_group(rng):
    x = rng.uniform(0, 9, (1000, 1))
    model = SubgroupRegressor().fit(x, np.sin(x[:, 0]) + 0.1 * rng.normal(size=1000))
    assert model.n_groups_ == 1
    assert "a smooth curve" in str(model.summary())


@pytest.mark.parametrize("extra", [0.0, 0.5])
def test_a_common_slope_that_differs_is_named(extra, rng):
    group, table = np.arange(200) % 2, pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    y = 8 * group + table.a + table.b * (1 + extra * group) + 0.5 * rng.normal(size=200)
    summary = str(SubgroupRegressor().fit(table, y).summary())
    assert ("the slope of 'b' differs" in summary) == bool(extra)


def test_eight_groups_are_not_taken_for_flat_noise():
    data = datasets.equal_groups(400, n_groups=8, random_state=4)
    assert SubgroupRegressor().fit(data.X, data.y).n_groups_ == 8


def test_a_rare_plane_that_the_paths_sample_misses_is_found(rng):
    x, group = rng.normal(size=(2000, 1)), rng.choice(3, 2000, p=[0.49, 0.49, 0.02])
    intercepts, slopes = np.array([[0, 4, -4], [1, -1, 3]])[:, group]
    y = intercepts + slopes * x[:, 0] + 0.3 * rng.normal(size=2000)
    model = SubgroupRegressor(varying="all").fit(x, y)
    assert (model.route_, model.n_groups_) == ("stratified", 3)
    assert adjusted_rand_score(group, model.labels_) > 0.9
