"""How well a fit recovers the truth. Each function takes arrays or tensors and returns a float.

They are built on torchmetrics, whose `Metric` classes also accept the labels of a `Solution`.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor
from torchmetrics import functional
from torchmetrics.functional import clustering

from fusiontorch._support.checks import as_matrix, as_tensor
from fusiontorch._support.frames import taking_frames

__all__ = [
    "adjusted_rand_index",
    "centre_errors",
    "davies_bouldin_index",
    "matched_accuracy",
    "mean_absolute_error",
    "rand_index",
    "root_mean_squared_error",
]


@taking_frames
def rand_index(truth: Any, labels: Any) -> float:
    """The share of the pairs of rows on which two partitions agree.

    Examples:
        >>> rand_index(["a", "a", "b", "b"], [0, 0, 0, 1])
        0.5
    """
    (apart, joined), (split, together) = _pairs(truth, labels)
    return 1.0 if not joined + split else (apart + together) / (apart + together + joined + split)


@taking_frames
def adjusted_rand_index(truth: Any, labels: Any) -> float:
    """The Rand index, rescaled so that chance scores 0."""
    (apart, joined), (split, together) = _pairs(truth, labels)
    spread = (together + split) * (split + apart) + (together + joined) * (joined + apart)
    return 1.0 if not joined + split else 2 * (together * apart - split * joined) / spread


@taking_frames
def matched_accuracy(truth: Any, labels: Any) -> float:
    """The share of the rows that are right, with groups matched one to one in the best way."""
    counts = _contingency(truth, labels).numpy()
    return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / counts.sum())


@taking_frames
def davies_bouldin_index(points: Any, labels: Any) -> float:
    """The mean over groups of the worst ratio of spread to separation. Lower is better."""
    cloud, codes = as_matrix("points", points).cpu().double(), _codes("labels", labels)
    if len(cloud) != len(codes):
        raise ValueError(f"points has {len(cloud)} rows but labels has {len(codes)}.")
    if not 1 <= codes.max() < len(codes) - 1:
        raise ValueError("The Davies-Bouldin index needs at least 2 groups, and fewer than rows.")
    centres = torch.stack([cloud[codes == k].mean(0) for k in codes.unique()])
    if len(centres.unique(dim=0)) < len(centres):  # torchmetrics would skip that pair
        return math.inf
    cloud = cloud - cloud.mean(0)  # torchmetrics keeps the centres in single precision
    return clustering.davies_bouldin_score(
        cloud / cloud.abs().max().clamp_min(1e-300), codes
    ).item()


def mean_absolute_error(truth: Any, estimates: Any) -> float:
    """The papers' MAE, or AAD, of each row's intercept or of the slopes."""
    return functional.mean_absolute_error(*_paired(truth, estimates)).item()


def root_mean_squared_error(truth: Any, estimates: Any) -> float:
    """The papers' RMSE of each row's intercept or of the slopes."""
    return functional.mean_squared_error(*_paired(truth, estimates), squared=False).item()


def centre_errors(truth: Any, centres: Any) -> tuple[float, float]:
    """Schuberg's MSE and AAD of K centres, each matched to one true centre."""
    true, found = (
        as_matrix(*named).cpu().double() for named in (("truth", truth), ("centres", centres))
    )
    if true.shape != found.shape:
        raise ValueError(
            f"truth has shape {tuple(true.shape)} but centres has {tuple(found.shape)}."
        )
    found = found[linear_sum_assignment(cdist(true.detach(), found.detach(), "sqeuclidean"))[1]]
    return root_mean_squared_error(true, found) ** 2, mean_absolute_error(true, found)


def _codes(name: str, labels: Any) -> Tensor:
    values = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must have one label for each row, got shape {values.shape}.")
    if pd.isna(values).any():
        raise ValueError(f"{name} has missing labels. Drop those rows.")
    return torch.from_numpy(np.unique(values, return_inverse=True)[1])


def _contingency(truth: Any, labels: Any) -> Tensor:
    true, found = _codes("truth", truth), _codes("labels", labels)
    if len(true) != len(found):
        raise ValueError(f"truth has {len(true)} rows but labels has {len(found)}.")
    counts = true.new_zeros(int(true.max()) + 1, int(found.max()) + 1)
    return counts.index_put_((true, found), torch.ones_like(true), accumulate=True)


def _pairs(truth: Any, labels: Any) -> list[list[int]]:
    """As Python's integers: torchmetrics' own adjusted index overflows at 200,000 rows."""
    counts = _contingency(truth, labels)
    return clustering.utils.calculate_pair_cluster_confusion_matrix(contingency=counts).tolist()


def _paired(truth: Any, estimates: Any) -> tuple[Tensor, Tensor]:
    true, found = as_tensor("truth", truth).squeeze(), as_tensor("estimates", estimates).squeeze()
    if true.shape != found.shape:
        raise ValueError(
            f"truth has shape {tuple(true.shape)} but estimates has {tuple(found.shape)}."
        )
    if not true.numel():
        raise ValueError("truth is empty.")
    return found.cpu().double().reshape(-1), true.cpu().double().reshape(-1)
