"""Majorise-minimise steps, which find the first two or three digits far sooner than Newton's.

Each iteration bounds the loss and every edge by a parabola, and takes one Newton step on the
bound, with the edges' part of the Hessian replaced by its diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from fusiontorch._kernels.components import group_sums, labels_of, root
from fusiontorch._kernels.flows import FlowNetwork, contracted
from fusiontorch._kernels.jit import compiled, vectorised
from fusiontorch._kernels.pieces import LINEAR, QUADRATIC, START

_EDGE_DAMPING = 1.2  # any multiple above 1 of the Laplacian's diagonal keeps the steps downhill
_SHRINKAGE = 0.9  # of the nodes
_RIDGE = 1e-6  # the steps are increments, so it does not move the answer


class HuberRows(NamedTuple):
    """The rows, under Huber's loss of the residual's length."""

    target: np.ndarray  # (n, q)
    z: np.ndarray  # (n, d)
    x: np.ndarray  # (n, p)
    weight: np.ndarray  # (n,)
    delta: float


class _Pulls(NamedTuple):
    force: np.ndarray  # (nodes, d·q): the net force
    stiffness: np.ndarray  # of all a node's edges together
    partner: np.ndarray  # the node at the end of its stiffest edge
    grip: np.ndarray  # that edge's stiffness


@vectorised
def _pull_on_edges(
    network: FlowNetwork,
    masses: np.ndarray,
    theta: np.ndarray,
    table: np.ndarray,
    closest: float,
    pulls: _Pulls,
) -> None:
    """Fill `pulls` from the edges alone."""
    heads, tails, weights, _ = network
    force, stiffness, partner, grip = pulls
    last, width, every = len(table) - 1, theta.shape[1], len(masses)
    flat = table[last, LINEAR] == 0 and table[last, QUADRATIC] == 0
    reach = table[last, START] ** 2 if flat else 1e300
    for first in range(max(every, 1)):
        for e in range(first + 1 if every else 0, every or len(heads)):
            g, h = np.uint64(first if every else heads[e]), np.uint64(e if every else tails[e])
            squared = 0.0
            for c in range(width):
                squared += (theta[g, c] - theta[h, c]) ** 2
            if squared > reach or g == h:
                continue
            t, k = math.sqrt(squared), last
            while k and t <= table[k, START]:
                k -= 1
            spring = masses[g, 0] * masses[h, 0] if every else weights[e]
            spring *= (table[k, LINEAR] + 2 * t * table[k, QUADRATIC]) / max(t, closest)
            for c in range(width):
                pull = spring * (theta[g, c] - theta[h, c])
                force[g, c] -= pull
                force[h, c] += pull
            stiffness[g] += spring
            stiffness[h] += spring
            if spring > grip[g]:
                grip[g], partner[g] = spring, h
            if spring > grip[h]:
                grip[h], partner[h] = spring, g


@vectorised
def _pull_on_rows(
    rows: HuberRows,
    node_of: np.ndarray,
    theta: np.ndarray,
    beta: np.ndarray,
    force: np.ndarray,
    blocks: np.ndarray,
    common: np.ndarray,
) -> None:
    """Add the loss's forces and curvatures.

    A node's block is [zᵀAz | zᵀAx | ·], and `common` is [xᵀAx | the force on B].
    """
    target, z, x, weight, delta = rows
    (n, q), d, p = target.shape, z.shape[1], x.shape[1]
    residual = np.empty(q)
    for i in range(n):
        g, squared = np.uint64(node_of[i]), 0.0
        for j in range(q):
            r = target[i, j]
            for a in range(d):
                r -= z[i, a] * theta[g, a * q + j]
            for c in range(p):
                r -= x[i, c] * beta[c, j]
            residual[j], squared = r, squared + r * r
        curvature = weight[i] * delta / max(math.sqrt(squared), delta)
        for j in range(q):
            for a in range(d):
                force[g, a * q + j] += curvature * residual[j] * z[i, a]
            for c in range(p):
                common[c, p + j] += curvature * residual[j] * x[i, c]
        for a in range(d):
            for b in range(d):
                blocks[g, a, b] += curvature * z[i, a] * z[i, b]
            for c in range(p):
                blocks[g, a, d + c] += curvature * z[i, a] * x[i, c]
        for c in range(p):
            for b in range(p):
                common[c, b] += curvature * x[i, c] * x[i, b]


@vectorised
def _eliminate(blocks: np.ndarray, count: int) -> None:
    """Turn each of the first blocks [A | R], with A positive definite, into [I | A⁻¹R]."""
    _, size, width = blocks.shape
    for g in range(count):
        for a in range(size):
            pivot = 1 / max(blocks[g, a, a], 1e-300)
            for c in range(a, width):
                blocks[g, a, c] *= pivot
            for b in range(size):
                factor = blocks[g, b, a] if b != a else 0.0
                for c in range(a, width):
                    blocks[g, b, c] -= factor * blocks[g, a, c]


@vectorised
def _step(
    theta: np.ndarray, beta: np.ndarray, pulls: _Pulls, blocks: np.ndarray, common: np.ndarray
) -> None:
    """Move Θ and B together. Alternating would crawl while Θ can absorb any change in B."""
    count, (p, q), d = len(theta), beta.shape, blocks.shape[1]
    coupling, force, stiffness = blocks.copy(), pulls.force, pulls.stiffness
    for g in range(count):
        trace = 1e-100
        for a in range(d):
            trace += blocks[g, a, a]
        for a in range(d):
            blocks[g, a, a] += _EDGE_DAMPING * stiffness[g] + _RIDGE * trace
            for j in range(q):
                blocks[g, a, d + p + j] = force[g, a * q + j]
    _eliminate(blocks, count)
    for c in range(p):
        common[0, c, c] *= 1 + _RIDGE
        for g in range(count):
            for a in range(d):
                for b in range(p + q):
                    common[0, c, b] -= coupling[g, a, d + c] * blocks[g, a, d + b]
    _eliminate(common, 1)
    for j in range(q):
        for c in range(p):
            beta[c, j] += common[0, c, p + j]
        for g in range(count):
            for a in range(d):
                move = blocks[g, a, d + p + j]
                for c in range(p):
                    move -= blocks[g, a, d + c] * common[0, c, p + j]
                theta[g, a * q + j] += move


@vectorised
def _pair_off(
    theta: np.ndarray, pulls: _Pulls, inertia: np.ndarray, closest: float, into: np.ndarray
) -> int:
    """Point `into` from each node to the first of those that join it. Returns how many join.

    A node joins its partner if their edge would close the gap with everything else held still.
    `inertia` overstates the curvature, so the test errs towards waiting.
    """
    force, _, partner, grip = pulls
    joined, receives, leaves = 0, np.zeros(len(theta), np.bool_), np.zeros(len(theta), np.bool_)
    for g in range(len(theta)):
        h, spring = partner[g], grip[g]
        if not spring or receives[g] or leaves[h]:
            continue
        soft_g = 1 / max(inertia[g] - spring, 1e-12 * inertia[g])
        soft_h = 1 / max(inertia[h] - spring, 1e-12 * inertia[h])
        squared = released = 0.0
        for c in range(theta.shape[1]):
            gap = theta[g, c] - theta[h, c]
            free = (
                gap + soft_g * (force[g, c] + spring * gap) - soft_h * (force[h, c] - spring * gap)
            )
            squared, released = squared + gap * gap, released + free * free
        if squared <= closest**2 or released <= squared * (spring * (soft_g + soft_h)) ** 2:
            leaves[g], receives[h], joined = True, True, joined + 1
            first = root(into, h)
            into[max(g, first)] = min(g, first)
    return joined


@vectorised
def _coast(
    theta: np.ndarray, before: np.ndarray, last: np.ndarray, force: np.ndarray, run: int
) -> int:
    """Add some of the move from `last` to `before`, as long as that still leads downhill.

    Without this, stiffly tied nodes would crawl. Returns the new `run` of such moves.
    """
    downhill = 0.0
    for g in range(len(theta) if run else 0):
        for c in range(theta.shape[1]):
            downhill += force[g, c] * (before[g, c] - last[g, c])
    if downhill <= 0:
        return 1
    for g in range(len(theta)):
        for c in range(theta.shape[1]):
            theta[g, c] += (run - 1) / (run + 2) * (before[g, c] - last[g, c])
    return run + 1


@compiled
def _renamed(
    network: FlowNetwork, labels: np.ndarray, count: int, contracted_at: int
) -> tuple[FlowNetwork, int]:
    """The edges between the `count` new nodes, and how many nodes there were when repeated edges
    were last added up. That costs several iterations, so it waits until it would save some.
    """
    if count < _SHRINKAGE * contracted_at:
        return FlowNetwork(*contracted(network, labels, count)[0]), count
    for ends in (network.heads, network.tails):
        for e in range(len(ends)):
            ends[e] = labels[ends[e]]
    return network, contracted_at


@compiled
def descend(
    rows: HuberRows,
    node_of: np.ndarray,
    network: FlowNetwork,
    masses: np.ndarray,
    theta: np.ndarray,
    beta: np.ndarray,
    table: np.ndarray,
    closest: float,
    limits: np.ndarray,
    max_iter: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Iterate until no pair is about to fuse, and the forces on the nodes are within `limits`.

    If there are `masses` (nodes, 1), every pair is an edge, with their product for its weight.
    Nodes nearer than `closest` fuse whatever the forces. `node_of` (n,), `theta`, `beta` and the
    edges' ends are overwritten. Returns each node's group, and the groups' Θ.
    """
    d, (p, q), groups = rows.z.shape[1], beta.shape, np.arange(len(theta))
    contracted_at, convex = len(theta), table[:, QUADRATIC].min() >= 0 < table[-1, LINEAR]
    last, run = theta, 0
    for _ in range(max_iter):
        count = len(theta)
        force, into = np.zeros((count, d * q)), np.arange(count)
        pulls = _Pulls(force, np.zeros(count), np.zeros(count, np.int64), np.zeros(count))
        blocks, common = np.zeros((count, d, d + p + q)), np.zeros((1, p, p + q))
        _pull_on_edges(network, masses, theta, table, closest, pulls)
        _pull_on_rows(rows, node_of, theta, beta, force, blocks, common[0])
        inertia, balanced = np.zeros(count), True
        for g in range(count):
            inertia[g] = pulls.stiffness[g] + 1e-100
            for a in range(d):
                inertia[g] += blocks[g, a, a]
            for c in range(d * q):
                balanced &= abs(force[g, c]) <= limits[g, c]
        joined = _pair_off(theta, pulls, inertia, closest, into)
        before = theta.copy()
        _step(theta, beta, pulls, blocks, common)
        if convex:
            run, last = 0 if joined else _coast(theta, before, last, pulls.force, run), before
        if joined:
            labels, left = labels_of(into), count - joined
            totals = group_sums(labels, inertia.reshape(count, 1), left)
            for g in range(count):
                for c in range(d * q):
                    theta[g, c] *= inertia[g] / totals[labels[g], 0]
            theta, limits = group_sums(labels, theta, left), group_sums(labels, limits, left)
            if len(masses):
                masses = group_sums(labels, masses, left)
            else:
                network, contracted_at = _renamed(network, labels, left, contracted_at)
            for members in (groups, node_of):
                for i in range(len(members)):
                    members[i] = labels[members[i]]
        elif balanced:
            break
    return groups, theta
