"""The papers' modified BIC. Lower is better."""

import math

import numpy as np
import torch

from fusiontorch._data.rows import Rows
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._proposals.settings import Settings


def modified_bic(rows: Rows, settings: Settings, residual: np.ndarray, parameters: int) -> float:
    """log(mean loss) + parameters·c·log log n·log(n + p)/n, as in Zhang, Wang and Zhu (2019).

    With variable selection the charge is c·log n·log log(n + p)/n (Cheng, Feng and Wu, 2022).
    """
    n, p = rows.x.shape
    with torch.no_grad():
        values = torch.from_numpy(residual)
        losses = settings.loss(torch.zeros_like(values), values).numpy()
    mean_loss = max(np.average(losses, weights=rows.weight), 1e-12)  # exact fits differ by rounding
    slow, fast = (n + p, n) if settings.select_features else (n, n + p)
    charge = settings.mbic_constant * math.log(math.log(max(slow, 4))) * math.log(fast) / n
    return math.log(mean_loss) + parameters * charge


def residuals(rows: Rows, theta: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """What is left of y (n, q), given each row's Θ (n, d, q) and B."""
    left = rows.y - np.einsum("nd,ndq->nq", rows.z, theta) - rows.x @ beta
    return left if rows.offset is None else left - rows.offset


def model_mbic(rows: Rows, settings: Settings, model: Grouping) -> float:
    """That of a refined model, with each row in its likeliest group."""
    theta = model.theta[model.memberships(rows).argmax(1)]
    parameters = model.theta.size + model.beta.size
    return modified_bic(rows, settings, residuals(rows, theta, model.beta), parameters)
