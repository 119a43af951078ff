"""What schemes need to know about a penalty, read off its profile so that nobody declares it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch

from fusiontorch.penalties._base import Penalty
from fusiontorch.penalties._surrogates import Tangent


class Shape(NamedTuple):
    """The profile's curvature, and the table of its pieces if it has one."""

    convex: bool
    concave: bool
    steep: bool  # it jumps at zero, or its slope there is infinite
    concavity: float  # the fastest that the slope falls, between kinks
    table: np.ndarray | None = None
    cornered: bool = False  # its slope jumps up somewhere beyond zero
    reach: float = math.inf  # the radius from which it is constant


def shape_of(penalty: Penalty) -> Shape:
    """Examine the penalty, and refuse one whose profile is not valid."""
    if isinstance(penalty, Tangent):
        return Shape(convex=True, concave=True, steep=False, concavity=0.0)
    table = penalty._table()
    name = type(penalty).__name__
    if table is None:
        if "_fixed_table" not in vars(penalty):
            return _probe(name, penalty)
        if "_fixed_shape" not in vars(penalty):  # the solver's own copy, which nobody changes
            vars(penalty)["_fixed_shape"] = _probe(name, penalty)
        return vars(penalty)["_fixed_shape"]
    slack = 1e3 * torch.finfo(table.dtype).eps
    return _read(name, table.numpy(force=True).astype(np.float64), slack)


def _read(name: str, table: np.ndarray, slack: float) -> Shape:
    rows = table.tolist()
    starts = [row[0] for row in rows]
    if not math.isfinite(sum(map(sum, rows))):
        raise ValueError(f"The pieces of {name} are not finite. Is lam too large?")
    if starts[0] != 0 or starts != sorted(starts):
        raise ValueError(f"The pieces of {name} must start at 0 and come in increasing order.")
    if len(set(starts)) < len(starts):  # λ = 0 leaves pieces of no width
        rows = list({row[0]: row for row in rows}.values())
        table = np.array(rows)
    _, jump, first_slope, _ = rows[0]
    falls = min(jump, first_slope, rows[-1][3]) < 0
    kinks = []
    for (_, a0, b0, c0), (t, a1, b1, c1) in itertools.pairwise(rows):
        size = abs(a0) + abs(a1) + t * (abs(b0) + abs(b1) + t * (abs(c0) + abs(c1)))
        if abs(a1 - a0 + t * (b1 - b0 + t * (c1 - c0))) > slack * size:
            raise ValueError(f"The pieces of {name} must meet, but the profile jumps at t = {t:g}.")
        left, right, noise = b0 + 2 * c0 * t, b1 + 2 * c1 * t, slack * size / t
        falls |= min(left, right) < -noise
        kinks.append(0.0 if abs(right - left) <= noise else right - left)
    if falls:
        raise ValueError(f"The profile of {name} must not decrease; check its pieces.")
    bends = [*kinks, *(row[3] for row in rows)]
    return Shape(
        convex=min(bends) >= 0 and jump == 0,
        concave=max(bends) <= 0,
        steep=jump > 0,
        concavity=max(0.0, *(-2 * row[3] for row in rows)),
        table=table,
        cornered=max(kinks, default=0.0) > 0,
        reach=math.inf if any(rows[-1][2:]) else rows[-1][0],
    )


@torch.no_grad()
def _probe(name: str, penalty: Penalty) -> Shape:
    t = torch.logspace(-9, 9, 721, dtype=torch.float64, device=penalty.lam.device)
    t = torch.cat([t.new_tensor([0.0, 1e-40]), t])
    radii, values, slopes = (v.cpu().numpy() for v in (t, penalty.profile(t), penalty.slope(t)))
    usable = np.isfinite(values) & np.isfinite(slopes)
    usable[:2] = np.isfinite(values[:2])
    if not usable[radii <= 1].all():
        where = radii[~usable][0]
        raise ValueError(f"The profile of {name} or its slope is not finite at t = {where:g}.")
    chord = (values[1] - values[0]) / radii[1]
    radii, values, slopes = (v[usable][2:] for v in (radii, values, slopes))
    noise = 1e-9 * np.maximum.accumulate(np.abs(slopes))
    if (slopes < -noise).any():
        where = radii[slopes < -noise][0]
        raise ValueError(f"The profile of {name} must not decrease, but it does at t = {where:g}.")
    change, steep = np.diff(slopes), bool(chord > 1.5 * slopes[0] and chord > 1e-30)
    beside = np.maximum(np.abs(change[:-2]), np.abs(change[2:]))
    pulls = np.flatnonzero(slopes > 1e-14 * slopes.max())
    beyond = pulls[-1] + 1 if len(pulls) else 0
    return Shape(
        convex=bool((change >= -noise[1:]).all()) and not steep,
        concave=bool((change <= noise[1:]).all()),
        steep=steep,
        concavity=math.inf if steep else max(0.0, float((-change / np.diff(radii)).max())),
        cornered=bool((change[1:-1] > 2 * beside + noise[2:-1]).any()),
        reach=float(radii[beyond]) if beyond < len(radii) else math.inf,
    )
