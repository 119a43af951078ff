"""The scikit-learn layer."""

from fusiontorch._estimators.subgroup_regressor import SubgroupRegressor

__all__ = ["SubgroupRegressor"]
