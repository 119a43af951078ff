"""Penalised lengths, Σ_e w_e·p(‖gap_e‖), and their derivatives.

A spring's gap is the difference of two points or, if no ends are listed, the point of its own
number. Within `radius` of zero a parabola rounds off the kink, and the spring counts as closed.

Each kernel takes `unroll`, a tuple with an entry for each column of narrow points and none for wide
ones. A tuple's length is part of its type, so the compiler unrolls the loops over the columns.
"""

import math

import numpy as np

from fusiontorch._kernels.jit import inlined, vectorised
from fusiontorch._kernels.pieces import CONSTANT, LINEAR, QUADRATIC, START

_CONVEXITY = 1.5  # any number above 1 keeps a spring's model positive definite

Unroll = tuple[int, ...]
PerSpring = tuple[np.ndarray, ...]  # each with an entry for every spring


def unrolled(width: int) -> Unroll:
    """The `unroll` argument for points of this many columns."""
    return (0,) * width if width <= 2 else ()


@inlined
def _ends(heads: np.ndarray, tails: np.ndarray, e: int) -> tuple:
    """The spring's two points, and whether the second counts."""
    if len(heads):
        return np.uint64(heads[e]), np.uint64(tails[e]), 1.0
    return np.uint64(e), np.uint64(e), 0.0


@vectorised
def measure(
    unroll: Unroll, heads: np.ndarray, tails: np.ndarray, points: np.ndarray, lengths: np.ndarray
) -> None:
    """Fill `lengths` with each gap's length."""
    width = len(unroll) or points.shape[1]
    for e in range(len(lengths)):
        g, h, tied = _ends(heads, tails, e)
        squared = 0.0
        for c in range(width):
            squared += (points[g, c] - tied * points[h, c]) ** 2
        lengths[e] = squared
    for e in range(len(lengths)):
        lengths[e] = math.sqrt(lengths[e])


@vectorised
def look_up(
    table: np.ndarray, lengths: np.ndarray, costs: np.ndarray, slopes: np.ndarray, bends: np.ndarray
) -> None:
    """Fill in a piecewise-quadratic profile and its two derivatives at each length."""
    for k in range(len(table)):
        start = table[k, START] if k else -1.0
        constant, linear, quadratic = table[k, CONSTANT], table[k, LINEAR], table[k, QUADRATIC]
        for e in range(len(lengths)):
            t = lengths[e]
            if t > start:
                costs[e] = constant + t * (linear + t * quadratic)
                slopes[e], bends[e] = max(linear + 2 * t * quadratic, 0.0), 2 * quadratic


@vectorised
def total(
    weights: np.ndarray,
    lengths: np.ndarray,
    rounded: np.ndarray,
    costs: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """The sum of the costs, which were looked up at the `rounded` lengths, max(length, radius)."""
    cost = 0.0
    for e in range(len(weights)):
        saving = 0.5 * slopes[e] * (rounded[e] - lengths[e]) * (1 + lengths[e] / rounded[e])
        cost += weights[e] * (costs[e] - saving)
    return cost


@inlined
def _steadied(gap: float, pull: float, weight: float, noise: float) -> float:
    """A closed spring is so stiff that rounding errors in its gap would swamp its force. So the
    gap that its flow implies, pull / weight, stands for any within `noise` of it.
    """
    return pull / weight if abs(gap * weight - pull) < noise * weight else gap


@vectorised
def pull(
    unroll: Unroll,
    points: np.ndarray,
    heads: np.ndarray,
    tails: np.ndarray,
    flow: np.ndarray,
    stiffness: PerSpring,
    weights: np.ndarray,
    law: PerSpring,
    radius: float,
    damping: float,
    noise: float,
    force: np.ndarray,
) -> None:
    """Add each spring's pull to `force`, and model its Hessian.

    `law` holds the lengths, rounded lengths, slopes and bends. `stiffness` gets the a, b and c of
    a·I + b·gap·gapᵀ − c·(flow·gapᵀ + gap·flowᵀ).

    Along its own gap a norm has no curvature, so Newton's step would shoot through the kink. As in
    the primal-dual method of Chan, Golub and Mulet (1999), the model expects the last flow if the
    gap closes. It has at least `damping` times the curvature of the parabola that bounds the norm.
    """
    width = len(unroll) or points.shape[1]
    for e in range(len(weights)):
        g, h, tied = _ends(heads, tails, e)
        inverse, weight, is_open = 1 / law[1][e], weights[e], law[0][e] >= law[1][e]
        across, along, load = weight * law[2][e] * inverse, 0.0, 0.0
        for c in range(width):
            gap = points[g, c] - tied * points[h, c]
            along, load = along + gap * flow[e, c], load + flow[e, c] ** 2
            if not is_open:
                gap = _steadied(gap, law[1][e] * flow[e, c], weight, noise)
            force[g, c] -= across * gap
            force[h, c] += tied * across * gap
        stiffness[0][e], stiffness[1][e], stiffness[2][e] = across, 0.0, 0.0
        if is_open and law[3][e] > 0:
            radial = max(weight * law[3][e], damping * across)
            stiffness[1][e] = (radial - across) * inverse * inverse
        elif is_open and across > 0:
            per_weight = 1 / weight
            share = along * inverse * per_weight  # of a full pull along the gap
            sideways = load * per_weight * per_weight - share * share
            # The kink is met at the radius, so a gap just beyond that has little room to shrink.
            radial, room = max(1 - share, damping), 1 - radius * inverse
            radial = radial / room if radial < room else max(radial, 1.0)
            radial = max(radial, _CONVEXITY * sideways)
            bend = across * (radial - 1 + 2 * share) + weight * law[3][e]
            stiffness[1][e] = bend * inverse * inverse
            stiffness[2][e] = across * inverse * per_weight


@vectorised
def resist(
    unroll: Unroll,
    points: np.ndarray,
    heads: np.ndarray,
    tails: np.ndarray,
    flow: np.ndarray,
    stiffness: PerSpring,
    weights: np.ndarray,
    law: PerSpring,
    move: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the model's Hessian times `move` to `out`."""
    width = len(unroll) or points.shape[1]
    for e in range(len(flow)):
        g, h, tied = _ends(heads, tails, e)
        with_gap = with_flow = 0.0
        for c in range(width):
            change = move[g, c] - tied * move[h, c]
            with_gap += change * (points[g, c] - tied * points[h, c])
            with_flow += change * flow[e, c]
        on_gap = stiffness[1][e] * with_gap - stiffness[2][e] * with_flow
        across, on_flow = stiffness[0][e], stiffness[2][e] * with_gap
        for c in range(width):
            push = across * (move[g, c] - tied * move[h, c]) - on_flow * flow[e, c]
            push += on_gap * (points[g, c] - tied * points[h, c])
            out[g, c] += push
            out[h, c] -= tied * push


@vectorised
def follow(
    unroll: Unroll,
    points: np.ndarray,
    heads: np.ndarray,
    tails: np.ndarray,
    flow: np.ndarray,
    stiffness: PerSpring,
    weights: np.ndarray,
    law: PerSpring,
    noise: float,
    move: np.ndarray,
) -> None:
    """Set each flow to the pull that the model expects after `move`, per unit of slope, and at
    most as long as its weight.
    """
    width = len(unroll) or points.shape[1]
    for e in range(len(weights)):
        g, h, tied = _ends(heads, tails, e)
        on_gap = on_flow = squared = 0.0
        is_open = law[0][e] >= law[1][e]
        if is_open and stiffness[0][e] > 0:
            with_gap = with_flow = 0.0
            for c in range(width):
                change = move[g, c] - tied * move[h, c]
                with_gap += change * (points[g, c] - tied * points[h, c])
                with_flow += change * flow[e, c]
            # The bend changes the slope, and not the share of it that the spring exerts.
            outer = stiffness[1][e] - weights[e] * law[3][e] / law[1][e] ** 2
            compliance = 1 / stiffness[0][e]
            on_gap = (outer * with_gap - stiffness[2][e] * with_flow) * compliance
            on_flow = stiffness[2][e] * with_gap * compliance
        for c in range(width):
            gap = points[g, c] - tied * points[h, c]
            if not is_open:
                gap = _steadied(gap, law[1][e] * flow[e, c], weights[e], noise)
            flow[e, c] = (
                gap + (move[g, c] - tied * move[h, c]) + on_gap * gap - on_flow * flow[e, c]
            )
            squared += flow[e, c] ** 2
        factor = weights[e] / max(law[1][e], math.sqrt(squared))
        for c in range(width):
            flow[e, c] *= factor


@vectorised
def add_blocks(
    unroll: Unroll,
    points: np.ndarray,
    heads: np.ndarray,
    tails: np.ndarray,
    flow: np.ndarray,
    stiffness: PerSpring,
    weights: np.ndarray,
    law: PerSpring,
    blocks: np.ndarray,
) -> None:
    """Add each spring's Hessian, without any negative bend, to the block of both its points.

    Blocks (points, width, 1) of wider points get only the multiple of I.
    """
    width = len(unroll) or points.shape[1]
    for e in range(len(weights)):
        g, h, tied = _ends(heads, tails, e)
        across, outer, mixed = stiffness[0][e], stiffness[1][e], stiffness[2][e]
        if blocks.shape[2] < width:
            for c in range(width):
                blocks[g, c, 0] += across
                blocks[h, c, 0] += tied * across
            continue
        if mixed and law[3][e] < 0:
            outer -= weights[e] * law[3][e] / law[1][e] ** 2
        for c in range(width):
            gap = points[g, c] - tied * points[h, c]
            on_gap, on_flow = outer * gap - mixed * flow[e, c], mixed * gap
            for k in range(width):
                entry = on_gap * (points[g, k] - tied * points[h, k]) - on_flow * flow[e, k]
                entry += across if c == k else 0.0
                blocks[g, c, k] += entry
                blocks[h, c, k] += tied * entry
