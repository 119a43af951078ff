"""The table that describes a piecewise-quadratic penalty, and its scalar prox.

Row k of a table is (start, constant, linear, quadratic): the penalty is
constant + linear·t + quadratic·t² from that start to the next, and 0 at t = 0.
"""

import math

import numpy as np

from fusiontorch._kernels.jit import compiled

START, CONSTANT, LINEAR, QUADRATIC = range(4)

# (from radius, slope, intercept) of each segment, end to end. A tuple's length is part of its
# type, so the compiler unrolls the loop over it and keeps it in registers.
Segments = tuple[float, ...]
_PADDED_SEGMENTS = 3  # every built-in penalty fits, so that they share one compiled sweep


@compiled
def prox_radius(table: np.ndarray, radius: float, step: float) -> tuple[float, int]:
    """The global minimiser of ½(t − radius)² + step·penalty(t), and its regime.

    The regime is 0 at zero, 2k + 1 at the start of piece k and 2k + 2 inside it. Only local
    minima are compared: next to a smooth knot the costs of the two sides differ by less than
    rounding, and comparing them would lose half the digits.
    """
    best, least, regime = 0.0, 0.0, 0
    passed_previous = False
    for k in range(len(table)):
        low = table[k, START]
        high = table[k + 1, START] if k + 1 < len(table) else math.inf
        curvature = 1 + 2 * step * table[k, QUADRATIC]
        pull = radius - step * table[k, LINEAR]
        passed = pull >= curvature * high
        convex = curvature > 0
        inside = convex and not passed and pull > curvature * low
        if inside or (passed_previous and not (convex and passed)):
            t = pull / curvature if inside else low
            cost = t * (0.5 * curvature * t - pull) + step * table[k, CONSTANT]
            if cost < least:
                best, least, regime = t, cost, 2 * k + 1 + inside
        passed_previous = passed
    return best, regime


@compiled
def _regime_starts(table: np.ndarray, step: float) -> np.ndarray:
    """The radius at which the prox first reaches each regime; it only ever moves up."""
    last = 2 * len(table)
    far = 1e-300
    while far < 1e300 and prox_radius(table, far, step)[1] < last:
        far *= 256
    starts = np.zeros(last + 2)
    starts[-1] = math.inf
    for regime in range(1, last + 1):
        low, high = 0.0, far
        for _ in range(200):
            middle = 0.5 * (low + high)
            if middle in (low, high):
                break
            if prox_radius(table, middle, step)[1] >= regime:
                high = middle
            else:
                low = middle
        starts[regime] = low
    return starts


def leftover_segments(table: np.ndarray, step: float) -> Segments:
    """radius − prox(radius) as straight segments; before the first, it is the radius itself.

    With one step for all edges, a sweep looks the prox up here and compares no candidates.
    """
    starts = _regime_starts(table, step)
    segments = []
    for regime in range(1, len(starts) - 1):
        if starts[regime + 1] <= starts[regime] * (1 + 1e-12):  # skipped, up to rounding
            continue
        piece = table[(regime - 1) // 2]
        if regime % 2:
            slope, intercept = 1.0, -piece[START]
        else:
            bend = 2 * step * piece[QUADRATIC]
            slope, intercept = bend / (1 + bend), step * piece[LINEAR] / (1 + bend)
        segments.append((float(starts[regime]), float(slope), float(intercept)))
    segments += segments[-1:] * (_PADDED_SEGMENTS - len(segments))
    return tuple(number for segment in segments for number in segment)
