"""scikit-learn's conventions, for every estimator."""

import numpy as np
import pytest
from designs import grouped, same_partition
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from fusiontorch import (
    HSA,
    FusionClustering,
    GraphRegressor,
    LoCO,
    OutlierShiftRegressor,
    StructuralHSA,
    SubgroupRegressor,
)

REGRESSORS = [SubgroupRegressor(), OutlierShiftRegressor()]
SMALL_SEARCHES = [
    HSA(varying=[0], max_rows=40),
    StructuralHSA(varying=None, max_size=1, n_survivors=1, max_rows=40),
]
REGRESSOR_EXEMPTIONS = {
    "check_estimators_empty_data_messages": "a model without covariates is valid",
    "check_sample_weight_equivalence_on_dense_data": "weights are relative, not counts of rows",
}


def exemptions(estimator):
    if isinstance(estimator, HSA | StructuralHSA | GraphRegressor):
        return REGRESSOR_EXEMPTIONS | {"check_supervised_y_2d": "a column keeps its shape"}
    if isinstance(estimator, FusionClustering):
        return {k: v for k, v in REGRESSOR_EXEMPTIONS.items() if "weight" in k}
    if getattr(estimator, "scoring", None) == "multiscale":
        checks = ("check_outliers_train", "check_outliers_fit_predict")
        return dict.fromkeys(checks, "its three normal blobs have no outlier")
    return REGRESSOR_EXEMPTIONS if hasattr(estimator, "n_groups") else {}


@pytest.mark.filterwarnings("ignore:.* takes only two values")
@pytest.mark.filterwarnings("ignore:n_neighbors goes up|.* or more duplicates")
@parametrize_with_checks(
    [
        *REGRESSORS,
        FusionClustering(),
        *SMALL_SEARCHES,
        GraphRegressor(),
        LoCO(),
        LoCO(scoring="multiscale"),
    ],
    expected_failed_checks=exemptions,
)
@pytest.mark.grid
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("regressor", REGRESSORS, ids=str)
def test_regressors_work_in_a_pipeline(regressor):
    data = grouped(60, gap=6, noise=0.3)
    pipeline = make_pipeline(StandardScaler(), regressor).fit(data.x, data.y)
    assert same_partition(pipeline[-1].labels_, data.labels)
    np.testing.assert_allclose(pipeline.predict(data.x)[:, 0], data.x.sum(1), atol=0.4)


def test_clustering_works_in_a_pipeline():
    data = grouped(60, p=0, q=2, gap=6)
    labels = make_pipeline(StandardScaler(), FusionClustering()).fit_predict(data.y)
    assert same_partition(labels, data.labels)
