"""Quantile regression within groups that a mixture has found."""

import numpy as np
from scipy import optimize, stats

from fusiontorch._data.rows import Rows


def quantile_fit(
    rows: Rows, memberships: np.ndarray, tau: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Θ, B and their covariance, with each row counted in each group by its membership (n, K).

    The covariance is Powell's sandwich, and takes the memberships as given.
    """
    (n, d), q, count = rows.z.shape, rows.y.shape[1], memberships.shape[1]
    source, group = np.nonzero(memberships > 1e-6)
    own = (np.eye(count)[group][:, :, None] * rows.z[source, None]).reshape(len(source), -1)
    design = np.column_stack([own, rows.x[source]])
    weight = memberships[source, group] * rows.weight[source]
    fits, influences = [], np.zeros((n, design.shape[1], q))
    for j, y in enumerate(rows.y[source].T):
        # The dual has one constraint for each coefficient, and its multipliers are the fit.
        bounds = np.outer(weight, [tau - 1, tau])
        dual = optimize.linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds)
        if not dual.success:
            raise FloatingPointError(f"The quantile regression failed: {dual.message}")
        fits.append(-dual.eqlin.marginals)
        residual = y - design @ fits[-1]
        spread = np.average(np.abs(residual), weights=weight) + 1e-12
        density = stats.norm.pdf(residual, scale=spread * weight.sum() ** -0.2)
        bread = np.linalg.pinv((weight * density * design.T) @ design, hermitian=True)
        np.add.at(
            influences[:, :, j], source, (weight * (tau - (residual < 0)))[:, None] * design @ bread
        )
    coefficients, by_row = np.column_stack(fits), influences.reshape(n, -1)
    theta = coefficients[: count * d].reshape(count, d, q)
    return theta, coefficients[count * d :], by_row.T @ by_row
