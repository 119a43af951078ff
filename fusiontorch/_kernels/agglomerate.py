"""Majorise-minimise on the groups: rows that fuse become one node, and stay one.

Each iteration bounds the loss and every edge by a parabola, and takes one Newton step on the
bound, with the edges' part of the Hessian replaced by its diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from fusiontorch._kernels.jit import compiled, vectorised
from fusiontorch._kernels.pieces import CONSTANT, LINEAR, QUADRATIC, START

_EDGE_DAMPING = 1.2  # any multiple above 1 of the Laplacian's diagonal keeps the steps downhill
_RIDGE = 1e-6  # the steps are increments, so it does not move the answer


class Rows(NamedTuple):
    """The data, and a loss whose derivative is clip(stiffness·r, low, high)."""

    target: np.ndarray  # (n, q)
    z: np.ndarray  # (n, d)
    x: np.ndarray  # (n, p)
    weight: np.ndarray  # (n,)
    stiffness: float
    low: float
    high: float
    radial: bool  # if not, there is one response


class Nodes(NamedTuple):
    """The contracted graph. Only the first used[0] nodes are in use."""

    used: np.ndarray  # (1,)
    of_row: np.ndarray  # (n,)
    theta: np.ndarray  # (n, d·q)
    sizes: np.ndarray  # (n,)
    link: float  # the weight between any two rows, or 0 if the edges are listed
    starts: np.ndarray  # (n + 1,): node g's edges to later nodes are starts[g]:starts[g + 1]
    tails: np.ndarray  # (m,)
    links: np.ndarray  # (m,)


class _Pulls(NamedTuple):
    force: np.ndarray  # (nodes, d·q): the net force
    stiffness: np.ndarray  # of all a node's edges together
    partner: np.ndarray  # the node at the end of its stiffest edge
    grip: np.ndarray  # that edge's stiffness


@vectorised
def _pull_on_edges(nodes: Nodes, table: np.ndarray, closest: float, pulls: _Pulls) -> float:
    """Fill `pulls` from the edges alone, and return the fusion term."""
    used, _, theta, sizes, link, starts, tails, links = nodes
    force, stiffness, partner, grip = pulls
    last, width, total = len(table) - 1, theta.shape[1], 0.0
    flat = table[last, LINEAR] == 0 and table[last, QUADRATIC] == 0
    reach = table[last, START] ** 2 if flat else 1e300
    for g in range(used[0]):
        first, end = (g + 1, used[0]) if link else (starts[g], starts[g + 1])
        for e in range(first, end):
            h = np.uint64(e if link else tails[e])
            weight = link * sizes[g] * sizes[h] if link else links[e]
            squared = 0.0
            for c in range(width):
                squared += (theta[g, c] - theta[h, c]) ** 2
            if squared > reach:
                total += weight * table[last, CONSTANT]
                continue
            t, k = math.sqrt(squared), last
            while k and t <= table[k, START]:
                k -= 1
            total += weight * (
                table[k, CONSTANT] + t * (table[k, LINEAR] + t * table[k, QUADRATIC])
            )
            spring = weight * (table[k, LINEAR] + 2 * t * table[k, QUADRATIC]) / max(t, closest)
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
    return total


@vectorised
def _pull_on_rows(
    rows: Rows,
    nodes: Nodes,
    beta: np.ndarray,
    force: np.ndarray,
    blocks: np.ndarray,
    common: np.ndarray,
) -> float:
    """Add the loss's forces and curvatures, and return its value.

    A node's block is [zᵀAz | zᵀAx | ·], and `common` is [xᵀAx | the force on B].
    """
    target, z, x, weight, stiffness, low, high, radial = rows
    of_row, theta = nodes.of_row, nodes.theta
    (n, q), d, p = target.shape, z.shape[1], x.shape[1]
    residual, bound, total = np.empty(q), max(high, -low), 0.0
    for i in range(n):
        g, squared = of_row[i], 0.0
        for j in range(q):
            r = target[i, j]
            for a in range(d):
                r -= z[i, a] * theta[g, a * q + j]
            for c in range(p):
                r -= x[i, c] * beta[c, j]
            residual[j], squared = r, squared + r * r
        size = math.sqrt(squared)
        curvature = stiffness if stiffness * size <= bound else bound / size
        for j in range(q):
            r = residual[j]
            push = curvature * r if radial else min(max(stiffness * r, low), high)
            total += weight[i] * push * (r - 0.5 * push / stiffness)
            for a in range(d):
                force[g, a * q + j] += weight[i] * push * z[i, a]
            for c in range(p):
                common[c, p + j] += weight[i] * push * x[i, c]
        curvature *= weight[i]
        for a in range(d):
            for b in range(d):
                blocks[g, a, b] += curvature * z[i, a] * z[i, b]
            for c in range(p):
                blocks[g, a, d + c] += curvature * z[i, a] * x[i, c]
        for c in range(p):
            for b in range(p):
                common[c, b] += curvature * x[i, c] * x[i, b]
    return total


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
    nodes: Nodes, beta: np.ndarray, pulls: _Pulls, blocks: np.ndarray, common: np.ndarray
) -> None:
    """Move Θ and B together. Alternating would crawl while Θ can absorb any change in B."""
    theta, count, (p, q), d = nodes.theta, nodes.used[0], beta.shape, blocks.shape[1]
    coupling, force, stiffness = blocks[:count].copy(), pulls.force, pulls.stiffness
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
    nodes: Nodes, pulls: _Pulls, inertia: np.ndarray, closest: float, into: np.ndarray
) -> int:
    """Set `into` to the node that each one joins, or to itself. Returns how many join.

    A node joins its partner if their edge would close the gap with everything else held still.
    `inertia` overstates the curvature, so the test errs towards waiting.
    """
    theta, joined = nodes.theta, 0
    force, _, partner, grip = pulls
    receives = np.zeros(nodes.used[0], np.bool_)
    for g in range(nodes.used[0]):
        into[g] = g
    for g in range(nodes.used[0]):
        h, spring = partner[g], grip[g]
        if not spring or receives[g] or into[h] != h:
            continue
        give_g = 1 / max(inertia[g] - spring, 1e-12 * inertia[g])
        give_h = 1 / max(inertia[h] - spring, 1e-12 * inertia[h])
        squared = released = 0.0
        for c in range(theta.shape[1]):
            gap = theta[g, c] - theta[h, c]
            free = (
                gap + give_g * (force[g, c] + spring * gap) - give_h * (force[h, c] - spring * gap)
            )
            squared, released = squared + gap * gap, released + free * free
        if squared <= closest**2 or released <= squared * (spring * (give_g + give_h)) ** 2:
            into[g], receives[h], joined = h, True, joined + 1
    return joined


@compiled
def _relink(nodes: Nodes, names: np.ndarray, count: int) -> None:
    """Rename the ends of the listed edges, drop the loops and add up the repeats."""
    starts, tails, links = nodes.starts, nodes.tails, nodes.links
    ends = np.zeros(count + 2, np.int64)
    for g in range(len(names)):
        for e in range(starts[g], starts[g + 1]):
            ends[min(names[g], names[tails[e]]) + 2] += 1
    for g in range(count):
        ends[g + 2] += ends[g + 1]
    others, weights = np.empty(ends[-1], np.int64), np.empty(ends[-1])
    for g in range(len(names)):
        for e in range(starts[g], starts[g + 1]):
            low, high = min(names[g], names[tails[e]]), max(names[g], names[tails[e]])
            others[ends[low + 1]], weights[ends[low + 1]] = high, links[e]
            ends[low + 1] += 1
    slot, used = np.zeros(count, np.int64), 0  # one past where the edge to each node last went
    for g in range(count):
        starts[g] = used
        for e in range(ends[g], ends[g + 1]):
            h = others[e]
            if slot[h] > starts[g]:
                links[slot[h] - 1] += weights[e]
            elif h != g:
                tails[used], links[used], slot[h] = h, weights[e], used + 1
                used += 1
    starts[count] = used


@compiled
def contract(nodes: Nodes, into: np.ndarray, inertia: np.ndarray) -> None:
    """Merge each node into into[node], which itself stays, at their centre of `inertia`."""
    theta, sizes, of_row, before = nodes.theta, nodes.sizes, nodes.of_row, nodes.used[0]
    names, count = np.empty(before, np.int64), 0
    for g in range(before):
        h = into[g]
        if h != g:
            inertia[h], sizes[h] = inertia[h] + inertia[g], sizes[h] + sizes[g]
            for c in range(theta.shape[1]):
                theta[h, c] += (theta[g, c] - theta[h, c]) * inertia[g] / inertia[h]
    for g in range(before):
        if into[g] == g:
            names[g], sizes[count] = count, sizes[g]
            for c in range(theta.shape[1]):
                theta[count, c] = theta[g, c]
            count += 1
    for g in range(before):
        names[g] = names[into[g]]
    for i in range(len(of_row)):
        of_row[i] = names[of_row[i]]
    if not nodes.link:
        _relink(nodes, names, count)
    nodes.used[0] = count


@compiled
def descend(
    rows: Rows,
    nodes: Nodes,
    beta: np.ndarray,
    table: np.ndarray,
    closest: float,
    max_iter: int,
    tol: float,
) -> tuple[int, float, float]:
    """Iterate in place. Nodes nearer than `closest` fuse whatever the forces.

    Returns the iterations, the largest force per row left unbalanced, and the objective. It stops
    once that force is at most `tol` and no pair is about to fuse. The columns of x are taken to
    be on the scale of those of z.
    """
    (n, d), (p, q), iteration = rows.z.shape, beta.shape, 0
    while True:
        count = nodes.used[0]
        force, into = np.zeros((count, d * q)), np.zeros(count, np.int64)
        pulls = _Pulls(force, np.zeros(count), np.zeros(count, np.int64), np.zeros(count))
        blocks, common = np.zeros((count, d, d + p + q)), np.zeros((1, p, p + q))
        objective = _pull_on_edges(nodes, table, closest, pulls)
        objective += _pull_on_rows(rows, nodes, beta, force, blocks, common[0])
        inertia, unbalanced = np.zeros(count), 0.0
        for g in range(count):
            inertia[g] = pulls.stiffness[g] + 1e-100
            for a in range(d):
                inertia[g] += blocks[g, a, a]
            for c in range(d * q):
                unbalanced = max(unbalanced, abs(force[g, c]) / nodes.sizes[g])
        for c in range(p):
            for j in range(q):
                unbalanced = max(unbalanced, abs(common[0, c, p + j]) / n)
        joined = _pair_off(nodes, pulls, inertia, closest, into)
        if iteration == max_iter or (unbalanced <= tol and not joined):
            return iteration, unbalanced, objective
        _step(nodes, beta, pulls, blocks, common)
        if joined:
            contract(nodes, into, inertia)
        iteration += 1
