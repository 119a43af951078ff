"""The row-wise work of an ADMM iteration, in Triton. `_admm_steps.torch_steps` is its reference.

It is in float64 whatever the problem's dtype, since it is cheap beside the sweep. A tile is
(BLOCK rows, SPAN ≥ Q responses).
"""

# ruff: noqa: ANN001, ANN202  (Triton reads annotations, and accepts only its own)
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from fusiontorch._kernels.sweep_triton import shrunk

# The losses. The first two enter by their gradients, and the others are split off.
SQUARED, TUKEY, RADIAL_CLIP, CLIP, POISSON, GAMMA, LOGISTIC = map(tl.constexpr, range(7))
# The places in `numbers`. For Tukey's loss, HIGH is its c.
RHO, LINK, STEP, GAIN, LOW, HIGH = map(tl.constexpr, range(6))
# The columns of `readings`, which has a row for each program.
ON_THETA, LARGEST_FORCE, TOTAL_FORCE, LOSS_CHANGE, READINGS = map(tl.constexpr, range(5))


@triton.jit
def _read(pointers, live):
    return tl.load(pointers, live, 0.0).to(tl.float64)


@triton.jit
def _tile(count, Q: tl.constexpr, SPAN: tl.constexpr, BLOCK: tl.constexpr):
    """This program's rows and responses, and which of them exist."""
    rows = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    row, response = tl.broadcast(rows[:, None], tl.arange(0, SPAN)[None, :])
    return row, response, (row < count) & (response < Q)


@triton.jit
def _solve_exp(total, factor):
    """As `losses._glm.solve_exp`."""
    shift = tl.log(tl.maximum(factor, tl.full([], 2.3e-308, tl.float64)))
    level = total + shift
    w = tl.where(level < 1, level, tl.log(tl.maximum(level, 1.0)))
    for _ in range(6):
        grown = tl.exp(w)
        w -= (w + grown - level) / (1 + grown)
    return tl.where(w < 0, total - tl.exp(w), w - shift)


@triton.jit
def _logistic_prox(point, y, step):
    """As `Logistic._prox`."""
    flip = point + step * (y - 0.5) > 0
    total = tl.where(flip, step * (1 - y) - point, point + step * y)
    u = _solve_exp(total, step)
    for _ in range(6):
        odds = tl.exp(u)  # u is not far above zero
        mean = odds / (1 + odds)
        u -= (u + step * mean - total) / (1 + step * mean * (1 - mean))
    return tl.where(flip, -u, u)


@triton.jit
def _leftover(point, y, numbers, LOSS: tl.constexpr):
    """The point, less the loss's prox of it. Beyond the responses, both are zero."""
    step = tl.load(numbers + STEP) + tl.zeros_like(point)
    if LOSS == POISSON:
        left = point - _solve_exp(point + step * y, step)
    elif LOSS == GAMMA:
        left = point + _solve_exp(step - point, step * y)
    elif LOSS == LOGISTIC:
        left = point - _logistic_prox(point, y, step)
    else:
        left, high = tl.load(numbers + GAIN) * (point - y), tl.load(numbers + HIGH)
        if LOSS == RADIAL_CLIP:
            left *= high / tl.maximum(tl.sqrt(tl.sum(left * left, 1)), high)[:, None]
        else:
            left = tl.minimum(tl.maximum(left, tl.load(numbers + LOW)), high)
    return left


@triton.jit
def _gradient(error, numbers, LOSS: tl.constexpr):
    if LOSS == TUKEY:
        c = tl.load(numbers + HIGH)
        inside = tl.maximum(1 - tl.sum(error * error, 1) / (c * c), 0.0)
        error *= (inside * inside)[:, None]
    return error


@triton.jit
def _close(fresh, scatter, drives, numbers, place, live, drive, force):
    """Add the edges' part to the loss's drive and force on Θ, and clear their new sums.

    Returns the size of the net force.
    """
    new, rho = _read(fresh + place, live) * tl.load(numbers + LINK), tl.load(numbers + RHO)
    tl.store(drives + place, drive + rho * (2 * new - _read(scatter + place, live)), live)
    tl.store(scatter + place, new, live)
    tl.store(fresh + place, tl.zeros_like(new), live)
    return tl.abs(force + rho * new)


@triton.jit
def rows(
    theta, fresh, scatter, drives, pulls, readings, numbers, beta, dual, forces,
    y, z, x, weight, offset, units, n, size,
    D: tl.constexpr, P: tl.constexpr, Q: tl.constexpr, OFFSETS: tl.constexpr,
    UNITS: tl.constexpr, LOSS: tl.constexpr, SPAN: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """η, the loss's step, and its drives and forces. Θ has `size` entries.

    Without units it completes the drive on Θ. With them it adds to `pulls`, for `units` to do so.
    """
    row, response, live = _tile(n, Q, SPAN, BLOCK)
    cell, unit, eta = row * Q + response, row, tl.zeros([BLOCK, SPAN], tl.float64)
    if UNITS:
        unit = tl.load(units + row, live, 0)
    if OFFSETS > 0:
        eta = _read(offset + row * OFFSETS + response % OFFSETS, live)
    first = unit * (D * Q) + response
    for a in range(D):
        eta += _read(z + row * D + a, live) * _read(theta + first + a * Q, live)
    for c in range(P):
        eta += _read(x + row * P + c, live) * _read(beta + c * Q + response, live)

    target, curvature = _read(y + cell, live), _read(weight + row, live)
    if LOSS <= TUKEY:
        force, change = curvature * _gradient(eta - target, numbers, LOSS), tl.zeros_like(eta)
    else:
        old = _read(dual + cell, live)
        new = tl.where(live, _leftover(eta + old, target, numbers, LOSS), 0.0)
        tl.store(dual + cell, new, live)
        force, change = curvature * new, new - old
    drive = force + curvature * change
    if P > 0:
        tl.store(drives + size + cell, drive, live)
        tl.store(forces + cell, force, live)

    net = tl.zeros_like(eta)
    for a in range(D):
        term, place = _read(z + row * D + a, live), first + a * Q
        if UNITS:
            tl.atomic_add(pulls + place, term * drive, live, sem="relaxed")
            tl.atomic_add(pulls + size + place, term * force, live, sem="relaxed")
        else:
            own = _close(fresh, scatter, drives, numbers, place, live, term * drive, term * force)
            net = tl.maximum(net, own)
    mine = readings + tl.program_id(0) * READINGS
    tl.store(mine + ON_THETA, tl.max(net))
    tl.store(mine + LARGEST_FORCE, tl.max(tl.abs(force)))
    tl.store(mine + TOTAL_FORCE, tl.sum(tl.abs(force) + 0 * eta))  # so that a NaN is not lost
    tl.store(mine + LOSS_CHANGE, tl.max(tl.abs(change)))


@triton.jit
def units(fresh, scatter, drives, pulls, readings, numbers, size, BLOCK: tl.constexpr):
    """Complete the drive on Θ from the sums over the units' rows, and clear those."""
    place = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = place < size
    drive, force = _read(pulls + place, live), _read(pulls + size + place, live)
    net = _close(fresh, scatter, drives, numbers, place, live, drive, force)
    tl.store(pulls + place, tl.zeros_like(net), live)
    tl.store(pulls + size + place, tl.zeros_like(net), live)
    tl.store(readings + tl.program_id(0) * READINGS + ON_THETA, tl.max(net))


@triton.jit
def split(
    beta, dual, weight, rule, shrunken, changes, drives, count,
    PER_WEIGHT: tl.constexpr, K: tl.constexpr, PIECES: tl.constexpr, SPAN: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """The sparsity term's step, on `count` blocks of K entries of B.

    `rule` is a table of pieces or, if there are none, each block's slope.
    """
    row, entry, live = _tile(count, K, SPAN, BLOCK)
    value = _read(beta + row * K + entry, live)
    point = value + _read(dual + row * K + entry, live)
    stiffness = tl.load(weight + row // PER_WEIGHT, row < count, 1.0).to(tl.float64)
    radius = tl.sqrt(tl.sum(point * point, 1))[:, None] + tl.zeros_like(point)
    if PIECES > 0:
        length = shrunk(radius, 1 / stiffness, rule, PIECES)
    else:
        length = tl.maximum(radius - _read(rule + row, row < count) / stiffness, 0.0)
    nearest = point * (length / tl.where(radius > 0, radius, 1.0))
    tl.store(shrunken + row * K + entry, nearest, live)
    tl.store(dual + row * K + entry, point - nearest, live)
    tl.store(changes + row * K + entry, value - nearest, live)
    tl.store(drives + row * K + entry, stiffness * (point + value - 2 * nearest), live)


@triton.jit
def blocks(
    out, inverses, drives, last, degree, starts, sources, links, n,
    D: tl.constexpr, Q: tl.constexpr, JACOBI: tl.constexpr, SUBTRACT: tl.constexpr,
    HEIGHT: tl.constexpr, SPAN: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Each unit's inverse times its drive; in a Jacobi sweep, with the pull of the `last` result.

    The product goes to `out`, or is subtracted from it. A tile is (BLOCK, HEIGHT ≥ D, SPAN).
    """
    unit = (tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK))[:, None, None]
    term, response = tl.arange(0, HEIGHT)[None, :, None], tl.arange(0, SPAN)[None, None, :]
    within, live = term * Q + response, (unit < n) & (term < D) & (response < Q)
    place = unit * (D * Q) + within
    g = _read(drives + place, live)
    if JACOBI:
        g += _read(degree + unit, unit < n) * _read(last + place, live)
        at, end = tl.load(starts + unit, unit < n, 0), tl.load(starts + unit + 1, unit < n, 0)
        while tl.max(end - at) > 0:
            other = tl.load(sources + at, at < end, 0) * (D * Q) + within
            g += _read(links + at, at < end) * _read(last + other, live & (at < end))
            at += 1
    product = tl.zeros_like(g)
    for b in range(D):
        column = _read(inverses + (unit * D + term) * D + b, (unit < n) & (term < D))
        product += column * tl.sum(tl.where(term == b, g, 0.0), 1)[:, None, :]
    if SUBTRACT:
        product = _read(out + place, live) - product
    tl.store(out + place, product, live)
