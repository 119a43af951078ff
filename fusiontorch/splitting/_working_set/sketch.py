"""A rough solution of the contracted problem, by `_kernels.majorise`."""

import numpy as np

from fusiontorch._kernels import majorise
from fusiontorch._kernels.flows import FlowNetwork
from fusiontorch._kernels.pieces import START
from fusiontorch._solve.problem import Problem
from fusiontorch.splitting._base import Scale, affordable
from fusiontorch.splitting._working_set.losses import ClippedLoss, SmoothLoss
from fusiontorch.splitting._working_set.objective import Objective
from fusiontorch.splitting._working_set.profile import Profile

_MAX_ITER = 1000
_ROUNDING = 1e-4  # of the scale: nodes this near fuse, and a kink in the loss is this wide
_LONGEST_RESIDUAL = 2.0  # of a loss's parabola, in typical residuals


def can_sketch(problem: Problem, fusion: Profile) -> bool:
    """Whether the kernel takes this problem."""
    whole_rows = problem.fusion.grouping == "group" or problem.d * problem.q == 1
    plain = problem.sparsity is None and problem.shift is None
    tabulated = isinstance(fusion.source, np.ndarray) and fusion.slope > 0
    clip = problem.loss._clip()
    return whole_rows and plain and tabulated and (clip is None or clip.radial)


def sketch(
    model: Objective, scale: Scale, limits: np.ndarray, closest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes fuse, and the new vector, once the forces on it are within `limits`.

    Nodes nearer than `closest` fuse whatever the forces.
    """
    unknowns, fusion, vector = model.unknowns, model.fusion, model.vector.copy()
    theta, beta = vector[unknowns.theta].reshape(-1, fusion.width), vector[unknowns.beta]
    node_of = unknowns.slots[:, 0, 0].astype(np.int64) // fusion.width
    heads, tails, weights, _ = fusion.network
    network = FlowNetwork(heads.copy(), tails.copy(), weights, np.empty((len(weights), 0)))
    terms = unknowns.slots.shape[1] + len(unknowns.active)
    # The nodes move so far that a list of the near pairs would soon be out of date.
    link, sizes = unknowns.partition.link, unknowns.partition.sizes[:, None]
    masses = sizes[:0] if link is None else link**0.5 * sizes
    cost = unknowns.partition.n_edges * ((40 if link is None else 10) + 2 * fusion.width)
    cost += len(node_of) * (30 + terms * (terms + unknowns.q))
    labels, groups = majorise.descend(
        _regression(model, scale),
        node_of,
        network,
        masses,
        theta,
        beta.reshape(-1, unknowns.q),
        fusion.profile.source,
        max(fusion.radius, _ROUNDING * scale.theta, closest),
        limits[unknowns.theta].reshape(theta.shape),
        affordable(_MAX_ITER, cost),
    )
    theta[:] = groups.take(labels, axis=0)
    return labels, vector


def _regression(model: Objective, scale: Scale) -> majorise.HuberRows:
    """Huber's loss, or least squares. Any other loss is replaced by a parabola at this point."""
    unknowns, loss = model.unknowns, model.loss
    z, x = unknowns.data.z, np.ascontiguousarray(unknowns.columns.T)
    if isinstance(loss, ClippedLoss):
        if loss.profile.slope:
            delta = _ROUNDING * scale.eta
            return majorise.HuberRows(-model.base, z, x, loss.network.weights / delta, delta)
        knots = np.asarray(loss.profile.source)[1:, START]
        delta = float(knots[0]) if len(knots) else 1e100
        return majorise.HuberRows(-model.base, z, x, loss.network.weights, delta)
    assert isinstance(loss, SmoothLoss)
    least = np.abs(model.on_eta) / (_LONGEST_RESIDUAL * scale.eta) + 1e-100
    weight = np.maximum(loss.convex, least).max(1)
    target = unknowns.to_rows(model.vector) + model.on_eta / weight[:, None]
    return majorise.HuberRows(target, z, x, weight, 1e100)
