"""Which parameters a mixture has, and where they lie in one vector."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from fusiontorch._data.rows import Products
from fusiontorch._mixture.families import Family
from fusiontorch._tuning import (
    COEFFICIENT_PRECISION,
    FAR,
    GATE_PRECISION,
    NOISE_LIMIT,
    NOISE_PRECISION,
)


class Parts(NamedTuple):
    """A mixture's parameters, in standard units."""

    theta: np.ndarray  # (K, q, d)
    beta: np.ndarray  # (q, p)
    scale: np.ndarray  # (q,): the log scale of each response's noise
    spreads: np.ndarray  # (K,): what each group adds to it
    trend: np.ndarray  # (h,): the scale is times log₂(1 + exp(trend·spreading terms))
    shape: np.ndarray  # the family's own
    chances: np.ndarray  # (K, levels): the log probability of each level of each category
    strays: np.ndarray  # (1 + q,) or (0,): the background's log-odds, and its log widths
    gate: np.ndarray  # (K, 1 + g): the log-odds of the shares, and their slopes
    loadings: np.ndarray  # (r, q, d): what each of a unit's effects adds to Θ


@dataclass(frozen=True)
class Form:
    """A mixture's structure. The criterion chooses among forms."""

    family: type[Family]
    n_groups: int
    q: int
    d: int
    p: int
    common_intercept: bool = False
    own_scales: bool = False
    spreading: Products = ()  # that the noise's scale follows
    gating: Products = ()  # that the shares follow
    threshold: bool = False  # whether the gate alone decides each row's group
    never: bool = False  # whether group 0 never has an event
    unit_intercept: str | None = None  # "random" or "fixed", if each unit has its own
    factors: int = 0  # directions in which the units' slopes also vary at random
    levels: tuple[int, ...] = ()  # of categorical responses, which are independent within a group
    background: bool = False  # whether some rows are spread evenly, and belong to no group

    @property
    def fixed(self) -> bool:
        """Whether the units' intercepts are free, which leaves the groups none."""
        return self.unit_intercept == "fixed"

    @property
    def n_effects(self) -> int:
        """How many a unit has for each response."""
        return bool(self.unit_intercept) + self.factors

    def but(self, **changes: Any) -> Self:
        """Another form. One group has none of the features that tell groups apart."""
        form = replace(self, **changes)
        if form.n_groups == 1:
            return replace(form, own_scales=False, gating=(), threshold=False, never=False)
        return replace(form, own_scales=False) if form.family.absorbs_scales else form

    def follows(self, structure: np.ndarray) -> bool:
        """Whether the shares depend on the structural variables, which are the gate's first."""
        return any(term[0] < structure.shape[1] for term in self.gating)

    @cached_property
    def vector(self) -> "Vector":
        """The layout of its parameters."""
        return _vector_of(self)


class Vector:
    """The `Parts` end to end, with their limits and priors, and which of them are free.

    Attributes:
        places: each part's slice.
        start: where the shape's `parameters` begin.
        low, high: each entry's limits.
        precision: of each entry's normal prior around zero.
        sources: the free entry that each entry equals, or −1 if it is fixed.
        free: the entries that are estimated.
    """

    def __init__(self, form: Form) -> None:
        count, q, family = form.n_groups, form.q, form.family
        self.parameters = family.parameters(count, q)
        self.shapes: list[tuple[int, ...]] = [(count, q, form.d), (q, form.p), (q,), (count,)]
        self.shapes += [(len(form.spreading),), (len(self.parameters),)]
        self.shapes += [(count, sum(form.levels)), ((1 + q) * form.background,)]
        self.shapes += [(count, 1 + len(form.gating)), (form.n_effects, q, form.d)]
        ends = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        self.places = dict(zip(Parts._fields, map(slice, ends, ends[1:]), strict=True))
        self.size = ends[-1]

        distinct = {p: k for k, p in enumerate(dict.fromkeys(self.parameters))}
        table = np.array([p[1:] for p in distinct]).reshape(-1, 4)
        self.start, lows, highs, precisions = table[[distinct[p] for p in self.parameters]].T
        widest = np.inf if family.linear else FAR  # beyond which quadrature cannot be trusted
        self.low = self.filled(-np.inf, spreads=-NOISE_LIMIT, shape=lows, loadings=-widest)
        self.high = self.filled(
            np.inf, scale=40.0, spreads=NOISE_LIMIT, shape=highs, loadings=widest
        )
        ridge = COEFFICIENT_PRECISION * (family.discrete and count > 1)
        priors = {"spreads": NOISE_PRECISION, "trend": 1.0, "shape": precisions}
        priors["loadings"] = ridge
        slopes = np.arange(1 + len(form.gating)) > 0
        gate = GATE_PRECISION * slopes * (not form.threshold)
        self.precision = self.filled(0.0, theta=ridge, beta=ridge, gate=gate, **priors)

        self.sources = np.arange(self.size)
        sources = self.parts(self.sources)
        if form.common_intercept:
            sources.theta[:, :, 0] = sources.theta[-1, :, 0]
        sources.theta[: int(form.never)] = sources.gate[0] = -1
        sources.scale[: q * (family.discrete or family.absorbs_scales)] = -1
        sources.spreads[: count * (not form.own_scales)] = -1
        sources.loadings[:1, :, 1:] = sources.strays[1:] = -1
        sources.chances[:, np.cumsum(form.levels, dtype=int) - 1] = -1
        for j in range(form.factors):  # a triangle, since a rotation of them changes nothing
            sources.loadings[1 + j, :, 1 : 1 + j] = -1
        if form.fixed:
            sources.theta[:, :, 0] = sources.loadings[:, :, 0] = -1
        self.free = np.flatnonzero(self.sources == np.arange(self.size))
        self.precision[self.sources < 0] = 0.0

    @cached_property
    def basis(self) -> np.ndarray:
        """How the free entries move all the entries, (size, free)."""
        return (self.sources[:, None] == self.free).astype(float)

    @cached_property
    def coefficient_basis(self) -> np.ndarray:
        """The same for one response's Θ and B, (K·d + p, free)."""
        parts = self.parts(self.sources)
        sources = np.r_[parts.theta[:, 0].ravel(), parts.beta[0]]
        return (sources[:, None] == np.unique(sources[sources >= 0])).astype(float)

    def parts(self, values: np.ndarray) -> Parts:
        """Views of a vector."""
        pairs = zip(self.places.values(), self.shapes, strict=True)
        return Parts(*[values[place].reshape(shape) for place, shape in pairs])

    def filled(self, default: float, **parts: Any) -> np.ndarray:
        """A vector with these values in these parts, and `default` elsewhere."""
        values = np.full(self.size, default)
        views = self.parts(values)
        for name, value in parts.items():
            getattr(views, name)[...] = value
        return values


_vector_of = lru_cache(256)(Vector)
