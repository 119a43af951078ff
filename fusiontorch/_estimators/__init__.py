"""The scikit-learn layer."""

from fusiontorch._estimators.candidates import candidate_pool
from fusiontorch._estimators.fusion_clustering import FusionClustering
from fusiontorch._estimators.graph_regressor import GraphRegressor
from fusiontorch._estimators.hsa import HSA
from fusiontorch._estimators.outlier_shift_regressor import OutlierShiftRegressor
from fusiontorch._estimators.structural_hsa import StructuralHSA
from fusiontorch._estimators.subgroup_regressor import SubgroupRegressor

__all__ = [
    "HSA",
    "FusionClustering",
    "GraphRegressor",
    "OutlierShiftRegressor",
    "StructuralHSA",
    "SubgroupRegressor",
    "candidate_pool",
]
