"""Pilot estimates of each row's coefficients, and the weights that follow from them."""

import numpy as np
import torch
from scipy import special
from scipy.spatial.distance import pdist, squareform

from fusiontorch import graphs, penalties
from fusiontorch._data.rows import Rows
from fusiontorch._mixture.families import Family
from fusiontorch._mixture.glm import fit_glm
from fusiontorch._proposals.solver import QuietSolver, scheme_for_path
from fusiontorch._tuning import LONGEST_STEP, NEIGHBOUR_BOOST, PILOT_LAM, PILOT_NEIGHBOURS
from fusiontorch.splitting import unfused


def pilot(rows: Rows, family: type[Family], method: str) -> np.ndarray:
    """Each row's slopes (n, d − 1) or, if there are none, its intercept."""
    theta = bayesian_pilot(rows, family) if method == "bayes" else _fusion_pilot(rows, family)
    # Rounding keeps equal rows tied in the ranks.
    return (theta[:, 1:] if theta.shape[1] > 1 else theta).round(9)


def bayesian_pilot(rows: Rows, family: type[Family]) -> np.ndarray:
    """The posterior mean of Θ_i given row i alone, (n, d).

    The prior is the pooled fit with its standard errors times √n. The likelihood sees Θ_i only
    through η_i, so one quadrature around the mode of η_i replaces Liu's MCMC.
    """
    design, d, (nodes, heights) = rows.design, rows.z.shape[1], special.roots_hermitenorm(31)
    pooled = fit_glm(design, rows, family)
    variances = rows.n * pooled.covariance.diagonal()[:d] + 1e-24
    centre = design @ pooled.coef + (0 if rows.offset is None else rows.offset[:, 0])
    spread, mode = np.square(rows.z) @ variances, centre
    dispersion = 1.0 if family.discrete else max(pooled.scale, 1e-24)
    longest = np.inf if family.linear else LONGEST_STEP
    for _ in range(60):
        law = family.of(rows, mode, dispersion)
        slope, curvature = law.slope[0, 0], law.curvature[0, 0] + 1 / spread
        # The second term bounds the Gamma's true curvature, and damps the logistic's swings.
        step = (slope - (mode - centre) / spread) / (curvature + np.abs(slope) / longest)
        mode = mode + step.clip(-longest, longest)
    eta = mode + nodes[:, None] / np.sqrt(curvature)
    logs = family.of(rows, eta, dispersion).log_density[:, 0] - np.square(eta - centre) / (
        2 * spread
    )
    mean = (special.softmax(logs + (nodes**2 / 2 + np.log(heights))[:, None], axis=0) * eta).sum(0)
    return pooled.coef[:d] + variances * rows.z * ((mean - centre) / spread)[:, None]


def weighted_graph(points: np.ndarray, scheme: str, power: float) -> graphs.Graph:
    """All pairs, weighted by how near their `points` are."""
    if scheme == "nearest":
        return _nearest_neighbour_weights(points)
    return graphs.rank(first_component(points) if scheme == "principal" else points, power)


def first_component(points: np.ndarray) -> np.ndarray:
    """Each row's score on the first principal component."""
    centred = points - points.mean(0)
    return (centred @ np.linalg.svd(centred, full_matrices=False)[2][0]).round(9)


def _fusion_pilot(rows: Rows, family: type[Family]) -> np.ndarray:
    """The convex fit with equal weights and a small λ."""
    problem = rows.but(weight=np.ones(rows.n)).to_problem(
        loss=family.loss(), fusion=penalties.L1(1.0)
    )
    start = unfused(problem)
    problem.fusion.lam = torch.tensor(PILOT_LAM * start.scale.force / problem.n)
    solver = QuietSolver(scheme_for_path(problem), tol=1e-3, max_iter=100_000)
    return solver.solve(problem, start=start).theta[:, :, 0].numpy()


def _nearest_neighbour_weights(points: np.ndarray) -> graphs.Graph:
    """Gaussian weights on trimmed distances, ten times heavier for neighbours and their ties."""
    distances = pdist(points)
    trimmed = np.square(distances.clip(*np.quantile(distances, [0.1, 0.9])))
    table = squareform(distances)
    near = table <= np.sort(table, axis=1)[:, [min(PILOT_NEIGHBOURS, len(points) - 1)]]
    weights = squareform(np.exp(-np.minimum(trimmed / (np.median(trimmed) + 1e-300), 20.0)))
    return graphs.from_matrix(weights * np.where(near | near.T, 1.0, 1 / NEIGHBOUR_BOOST))
