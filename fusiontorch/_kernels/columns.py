"""Coordinate descent on the common coefficients of one response, under a sparsity penalty."""

import math

import numpy as np

from fusiontorch._kernels.jit import vectorised
from fusiontorch._kernels.pieces import prox_radius


@vectorised
def descend_columns(
    beta: np.ndarray,
    columns: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    clip: tuple[float, float, float],
    curvatures: np.ndarray,
    table: np.ndarray,
    max_passes: int,
    tol: float,
) -> float:
    """Minimise Σ_i weight_i·loss(residual_i) + Σ_k penalty(beta_k) in place, with columns (p, n).

    The loss has the derivative clip(stiffness·r, low, high), and `curvatures` bounds its second
    derivative along each column. Returns the largest move of the first pass, times the root of
    its curvature; the passes stop once that is at most `tol`.
    """
    (stiffness, low, high), first, force = clip, 0.0, np.empty(len(residual))
    for i in range(len(residual)):
        force[i] = weight[i] * min(max(stiffness * residual[i], low), high)
    for sweep in range(max_passes):
        largest = 0.0
        for k in range(len(beta)):
            if not curvatures[k] or (sweep and not beta[k]):  # only the first pass admits columns
                continue
            pull = 0.0
            for i in range(len(residual)):
                pull += columns[k, i] * force[i]
            point = beta[k] + pull / curvatures[k]
            new = math.copysign(prox_radius(table, abs(point), 1 / curvatures[k])[0], point)
            move, beta[k] = new - beta[k], new
            largest = max(largest, abs(move) * math.sqrt(curvatures[k]))
            for i in range(len(residual) if move else 0):
                residual[i] -= move * columns[k, i]
                force[i] = weight[i] * min(max(stiffness * residual[i], low), high)
        first = first if sweep else largest
        if largest <= tol:
            break
    return first
