"""The contracted problem's objective, as a function of one vector."""

import math
from typing import NamedTuple

import numpy as np

from fusiontorch._kernels.dispatch import to_array
from fusiontorch.penalties import Penalty
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._working_set.profile import Profile
from fusiontorch.splitting._working_set.terms import ObjectiveTerm, Springs
from fusiontorch.splitting._working_set.unknowns import Unknowns

_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_NO_BLOCKS = np.empty((0, 1, 1))


class RowPenalty(NamedTuple):
    """A penalty on each row of B or of the shifts, or on each of their entries."""

    profile: Profile
    weights: np.ndarray  # (rows, springs a row)

    @classmethod
    def of(cls, penalty: Penalty, rows: int, q: int) -> "RowPenalty":
        """That penalty, on an array (rows, q)."""
        if isinstance(penalty, Tangent):
            return cls(Profile.of(penalty), to_array(penalty.slopes.double()))
        return cls(Profile.of(penalty), np.ones((rows, 1 if penalty.grouping == "group" else q)))

    def springs(self, rows: np.ndarray | slice, q: int, radius: float | np.ndarray) -> Springs:
        """Its springs on these rows. There is one `radius` for all, or one for each."""
        each = self.weights.shape[1]
        radius = radius.repeat(each) if isinstance(radius, np.ndarray) else radius
        return Springs.anchored(self.weights[rows].ravel(), q // each, self.profile, radius)


class Objective:
    """The loss, on the rows, and the penalties, each on its own stretch of the vector.

    Args:
        unknowns: the vector's layout.
        loss: its points are `base` plus what the vector adds to η.
        base: (n, q).
        fusion: between the nodes.
        shift: or None.
        sparsity: on the active rows of B, or None.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        loss: ObjectiveTerm,
        base: np.ndarray,
        fusion: Springs,
        shift: Springs | None,
        sparsity: Springs | None,
    ) -> None:
        self.unknowns, self.loss, self.base = unknowns, loss, base
        self.fusion, self.shift, self.sparsity = fusion, shift, sparsity
        places = [(fusion, unknowns.theta), (shift, unknowns.shift), (sparsity, unknowns.beta)]
        self.penalties = [(term, place) for term, place in places if term is not None]
        self._largest_base = float(np.abs(base).max())

    def evaluate(self, vector: np.ndarray, exactly: bool = False) -> float:
        """Move to `vector`, and return the value there."""
        self.vector = vector
        self.value = self.loss.evaluate(self.base + self.unknowns.to_rows(vector), exactly)
        self.value += sum(term.evaluate(vector[at], exactly) for term, at in self.penalties)
        return self.value if self.value == self.value else math.inf

    def force(self, damping: float) -> np.ndarray:
        """The negative gradient. This also sets `on_eta`, the loss's part, and the Hessian."""
        self.noise = _ROUNDING * float(np.abs(self.vector).max())
        self.on_eta = np.zeros(self.base.shape)
        self.loss.pull(self.on_eta, damping, self.noise + _ROUNDING * self._largest_base)
        force = self.unknowns.from_rows(self.on_eta)
        for term, at in self.penalties:
            term.pull(force[at], damping, self.noise)
        return force

    def resistance(self, move: np.ndarray) -> np.ndarray:
        """The Hessian times `move`."""
        on_eta = np.zeros(self.base.shape)
        self.loss.resist(self.unknowns.to_rows(move), on_eta)
        out = self.unknowns.from_rows(on_eta)
        for term, at in self.penalties:
            term.resist(move[at], out[at])
        return out

    def follow(self, move: np.ndarray) -> None:
        """Update the flows for the step that the Hessian called for."""
        self.loss.follow(self.unknowns.to_rows(move))
        for term, at in self.penalties:
            term.follow(move[at])

    def linearise(self, on: bool) -> None:
        """Replace the concave penalties by their tangents here, or restore them."""
        for term, _ in self.penalties:
            term.linearise(on)
        self.evaluate(self.vector)

    def blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the loss, the shifts and the sparsity penalty."""
        shift, sparsity = (t.blocks() if t else _NO_BLOCKS for t in (self.shift, self.sparsity))
        return self.loss.blocks(), shift, sparsity

    def with_exact_zeros(self) -> np.ndarray:
        """The vector, with zero for the shifts and the rows of B whose springs have closed."""
        vector = self.vector.copy()
        for term, at in self.penalties[1:]:
            vector[at].reshape(-1, term.width)[term.closed] = 0.0
        return vector
