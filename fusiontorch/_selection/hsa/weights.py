"""Pilot estimates of each row's coefficients, and the weights that follow from them."""

import numpy as np
import torch
from scipy import special
from scipy.spatial.distance import pdist, squareform

from fusiontorch import graphs, penalties
from fusiontorch._problem import Problem
from fusiontorch._selection.families import Family
from fusiontorch._selection.hsa.glm import fit_glm
from fusiontorch._selection.solver import QuietSolver, scheme_for_path
from fusiontorch._selection.table import Rows
from fusiontorch.splitting import unfused

_NODES, _HEIGHTS = special.roots_hermitenorm(31)
_SMALL_LAM = 0.3  # of a typical row's force, shared among its edges
_NEIGHBOURS, _NEIGHBOUR_BOOST = 5, 10.0


def pilot(rows: Rows, family: Family, method: str) -> np.ndarray:
    """Each row's slopes (n, d − 1) or, if there are none, its intercept."""
    theta = bayesian_pilot(rows, family) if method == "bayes" else _fusion_pilot(rows, family)
    # Rounding keeps equal rows tied in the ranks.
    return (theta[:, 1:] if theta.shape[1] > 1 else theta).round(9)


def bayesian_pilot(rows: Rows, family: Family) -> np.ndarray:
    """The posterior mean of Θ_i given row i alone, (n, d).

    The prior is the pooled fit with its standard errors times √n. The likelihood sees Θ_i only
    through η_i, so one quadrature around the mode of η_i replaces Liu's MCMC.
    """
    y, design, d = rows.y, np.column_stack([rows.z, rows.x]), rows.z.shape[1]
    pooled = fit_glm(design, y[:, 0], rows.weight, family)
    variances = len(y) * pooled.covariance.diagonal()[:d] + 1e-24
    centre, spread = (design @ pooled.coef)[:, None], (np.square(rows.z) @ variances)[:, None]
    dispersion, mode = max(pooled.scale, 1e-24) if family.has_scale else family.plain, centre
    for _ in range(60):
        slope, curvature = family.working(y, mode, dispersion)
        # The second term bounds the Gamma's true curvature, and damps the logistic's swings.
        step = (slope - (mode - centre) / spread) / (
            curvature + np.abs(slope) / family.longest_step + 1 / spread
        )
        mode = mode + step.clip(-family.longest_step, family.longest_step)
    eta = mode + _NODES / np.sqrt(curvature + 1 / spread)
    logs = family.log_density(y, eta, dispersion) - np.square(eta - centre) / (2 * spread)
    mean = (special.softmax(logs + _NODES**2 / 2 + np.log(_HEIGHTS), axis=1) * eta).sum(1)
    return pooled.coef[:d] + variances * rows.z * (mean[:, None] - centre) / spread


def weighted_graph(points: np.ndarray, scheme: str, power: float) -> graphs.Graph:
    """All pairs, weighted by how near their `points` are."""
    if scheme == "nearest":
        return _nearest_neighbour_weights(points)
    return graphs.rank(first_component(points) if scheme == "principal" else points, power)


def first_component(points: np.ndarray) -> np.ndarray:
    """Each row's score on the first principal component."""
    centred = points - points.mean(0)
    return (centred @ np.linalg.svd(centred, full_matrices=False)[2][0]).round(9)


def _fusion_pilot(rows: Rows, family: Family) -> np.ndarray:
    """The convex fit with equal weights and a small λ."""
    problem = Problem(*rows[:3], loss=family.loss(), fusion=penalties.L1(1.0))
    start = unfused(problem)
    problem.fusion.lam = torch.tensor(_SMALL_LAM * start.scale.force / problem.n)
    solver = QuietSolver(scheme_for_path(problem), tol=1e-3, max_iter=100_000)
    return solver.solve(problem, start=start).theta[:, :, 0].numpy()


def _nearest_neighbour_weights(points: np.ndarray) -> graphs.Graph:
    """Gaussian weights on trimmed distances, ten times heavier for neighbours and their ties."""
    distances = pdist(points)
    trimmed = np.square(distances.clip(*np.quantile(distances, [0.1, 0.9])))
    table = squareform(distances)
    near = table <= np.sort(table, axis=1)[:, [min(_NEIGHBOURS, len(points) - 1)]]
    weights = squareform(np.exp(-np.minimum(trimmed / (np.median(trimmed) + 1e-300), 20.0)))
    return graphs.from_matrix(weights * np.where(near | near.T, 1.0, 1 / _NEIGHBOUR_BOOST))
