"""The scikit-learn layer."""

from fusiontorch._estimators.fusion_clustering import FusionClustering
from fusiontorch._estimators.outlier_shift_regressor import OutlierShiftRegressor
from fusiontorch._estimators.subgroup_regressor import SubgroupRegressor

__all__ = ["FusionClustering", "OutlierShiftRegressor", "SubgroupRegressor"]
