"""Where the paths start, and in which metric they run."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from fusiontorch._data.scaling import whitening
from fusiontorch._data.table import Table
from fusiontorch._proposals.settings import Settings
from fusiontorch._tuning import FEW_ROWS, NEAR_PAIRS, RIDGE_LAM


def starts(table: Table, settings: Settings) -> Iterator[dict[str, Any]]:
    """The arguments of `run_path` for each first path."""
    if table.rows.z.shape[1] > 1:
        yield {"theta": ridge_start(table)}
        return
    yield {"metric": given_metric(table, settings)}
    if learns_correlations(table, settings) and settings.penalty.grouping == "group":
        yield {"metric": metric_of_near_pairs(table.for_search().rows.y)}


def given_metric(table: Table, settings: Settings) -> np.ndarray:
    """The user's own units if they are to be kept, and otherwise the standard ones."""
    scale = table.scaling.y_scale
    return np.diag(scale if settings.covariance == "identity" else np.ones_like(scale))


def learns_correlations(table: Table, settings: Settings) -> bool:
    """Whether there are correlations to learn, and rows enough."""
    q = table.rows.y.shape[1]
    return settings.covariance == "learn" and 1 < q <= table.n / 4


def ridge_start(table: Table) -> np.ndarray:
    """Each row's Θ from regressions within √n slices of a ridge-fused fit (Chen, 2022, 2.4.2)."""
    rows, n = table.rows, table.n
    fused = ridge_fusion(rows.y, rows.z, RIDGE_LAM)
    fused += table.pooled[: rows.z.shape[1]]
    theta = np.empty_like(fused)
    for part in np.array_split(np.median(fused, axis=(1, 2)).argsort(), math.isqrt(n)):
        theta[part] = np.linalg.lstsq(rows.z[part], rows.y[part], rcond=1e-3)[0]
    return theta


def ridge_fusion(y: np.ndarray, z: np.ndarray, lam: float) -> np.ndarray:
    """The minimiser (n, d, q) of ½Σ‖y_i − z_iᵀΘ_i‖² + ½λΣ_{i<j}‖Θ_i − Θ_j‖², in closed form."""
    gains = z / (np.square(z).sum(1, keepdims=True) + len(z) * lam)
    mean = np.linalg.solve(gains.T @ z, gains.T @ y)
    return mean + gains[:, :, None] * (y - z @ mean)[:, None, :]


def metric_of_near_pairs(y: np.ndarray) -> np.ndarray:
    """Whitening by the differences of near rows, which estimate the covariance within groups
    without knowing the groups. Each estimate changes which rows are near.
    """
    y = y[:: -(-len(y) // FEW_ROWS)]
    (heads, tails), metric = np.triu_indices(len(y), 1), np.eye(y.shape[1])
    for _ in range(6):
        distances = pdist(y @ metric)
        near = distances <= np.quantile(distances, NEAR_PAIRS)
        gaps = y[heads[near]] - y[tails[near]]
        scatter = gaps.T @ gaps / len(gaps)
        metric = whitening(scatter + 1e-3 * np.diag(scatter.diagonal() + 1e-6))
    return metric
