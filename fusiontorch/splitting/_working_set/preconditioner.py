"""A factor of the contracted problem's Hessian, or of as much of it as is cheap."""

from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import lapack

from fusiontorch._kernels import cholesky, pairs, rows
from fusiontorch.splitting._working_set.terms import Springs, block_columns
from fusiontorch.splitting._working_set.unknowns import Unknowns

_SPARSE = 12  # edges a node, up to which a whole factor may be cheap
_FIRST_KEPT = 2  # edges a node
_WORK = 600  # that a factor may take, in products with the Hessian
_MOST_WORK = 1e9  # so that Ctrl-C is seen
_ORDERING_COST = 25  # of a unit of work, since it jumps about in memory
_SLOW = 12  # conjugate gradients, after which the edges are chosen again


class Preconditioner:
    """The Hessian without its negative curvature, as a sparse factor and a Schur complement for B.

    If a factor with all the edges would fill in, it has each node's stiffest few. The others still
    stiffen their ends.

    Attributes:
        kept: how many edges of each node the factor may have.
        whole: whether it has all the edges.
    """

    def __init__(self, unknowns: Unknowns, fusion: Springs, old: "Preconditioner | None") -> None:
        self.unknowns, self.fusion = unknowns, fusion
        self.kept: int = _FIRST_KEPT if old is None else old.kept
        self.whole = self.planned = self.fresh = False
        self.sparse = len(fusion.network.heads) <= _SPARSE * len(unknowns.partition.theta)

    def update(
        self, of_rows: np.ndarray, of_shift: np.ndarray, of_beta: np.ndarray, ridge: np.ndarray
    ) -> None:
        """Factorise, given the other terms' `blocks` and an addition to the diagonal."""
        if not self.planned:
            self._plan(of_rows.shape[2], of_shift)
        unknowns, fusion = self.unknowns, self.fusion
        blocks = [_upper(fusion.blocks()), -fusion.blocks_of(self.edges), _upper(of_shift)]
        entries = np.concatenate([*blocks, ridge[: unknowns.shift.stop]], axis=None)
        self.values = np.bincount(self.places, entries, len(self.rows))
        z = unknowns.data.with_shift
        rows.add_curvature(z, of_rows, self.row_pairs, self.row_places, self.values)
        cholesky.factorise(self.starts, self.rows, self.values)
        if len(unknowns.active):
            self._eliminate(of_rows, of_beta, ridge[unknowns.beta])

    def __call__(self, force: np.ndarray) -> np.ndarray:
        """The move that would balance `force`."""
        split = self.unknowns.shift.stop
        move = self._solve(force[None, :split])[0]
        if split == len(force):
            return move
        beta = lapack.dpotrs(self.schur, force[split:] - self.coupling @ move)[0]
        return np.concatenate([move - beta @ self.response, beta])

    def judge(self, iterations: int) -> None:
        """Choose other edges next time, or more, if the conjugate gradients were slow."""
        if not self.whole and iterations > _SLOW:
            self.kept += self.fresh and iterations > 2 * _SLOW
            self.planned = False
        self.fresh = False

    def _plan(self, row_columns: int, of_shift: np.ndarray) -> None:
        """Choose the edges and the order of elimination, and lay out the factor."""
        unknowns, (heads, tails, _, _) = self.unknowns, self.fusion.network
        (_, terms, q), width = unknowns.slots.shape, self.fusion.width
        self.row_pairs, ends = _row_pairs(terms, q, row_columns)
        of_rows = unknowns.slots.reshape(len(unknowns.slots), -1).take(
            ends, axis=1
        )  # (n, 2, pairs)
        turns = self._turns(of_rows, row_columns)
        shifts = unknowns.shift.stop - unknowns.shift.start  # each touches one row, so goes first
        of_nodes = shifts + width * turns[:, None] + np.arange(width)
        self.order = np.concatenate([of_nodes, np.arange(shifts)], axis=None)

        nodes = np.arange(unknowns.theta.stop).reshape(-1, width)
        own = np.arange(unknowns.shift.start, unknowns.shift.stop).reshape(of_shift.shape[:2])
        c, k = _upper_places(width)
        a, b = _all_places(width)
        i, j = _upper_places(len(own.T))
        every, first, second = np.arange(len(self.order)), heads[self.edges], tails[self.edges]
        ones = [nodes[:, c], nodes[first][:, a], own[:, i], every, of_rows[:, 0]]
        others = [nodes[:, k], nodes[second][:, b], own[:, j], every, of_rows[:, 1]]
        one, other = (self.order.take(np.concatenate(v, axis=None)) for v in (ones, others))
        lows, highs = np.minimum(one, other), np.maximum(one, other)
        self.starts, self.rows, places = cholesky.analyse(len(every), lows, highs)
        self.places, row_places = np.split(places, [len(places) - of_rows[:, 0].size])
        self.row_places = row_places.reshape(len(of_rows), -1)
        self.planned = self.fresh = True

    def _turns(self, of_rows: np.ndarray, row_columns: int) -> np.ndarray:
        """Set `edges` to as many as are affordable, and return each node's turn."""
        unknowns, fusion = self.unknowns, self.fusion
        (heads, tails, _, _), width = fusion.network, fusion.width
        count, ties = len(unknowns.partition.theta), np.empty((2, 0), np.uint32)
        if unknowns.partition.parts > 1:  # a row ties its coordinates' nodes together
            one, other = of_rows[:, 0].astype(np.int64), of_rows[:, 1]
            keys = np.unique((one * count + other)[(one != other) & (other < count)])
            ties = np.array(np.divmod(keys, count), np.uint32)
        dense = block_columns(width) == width or row_columns > 1
        per_degree = width * (width if dense else width // unknowns.q or 1) ** 2
        work = min(_WORK * (width * len(heads) + unknowns.slots.size), _MOST_WORK) / per_degree
        work = min(work, _MOST_WORK / _ORDERING_COST)
        while True:
            if self.sparse:
                edges = np.arange(len(heads))
            else:
                stiffest = pairs.stiffest(count, heads, tails, fusion.stiffness[0], self.kept)
                edges = np.unique(stiffest[stiffest >= 0])
            ends = np.concatenate([[heads[edges], tails[edges]], ties], axis=1)
            last_resort = self.kept == 1 and not self.sparse  # a forest, which has no fill
            turns = cholesky.minimum_degree(count, *ends, np.inf if last_resort else work)
            if len(turns):
                self.edges, self.whole = edges, len(edges) == len(heads)
                return turns
            self.kept, self.sparse = self.kept - (not self.sparse), False

    def _eliminate(self, of_rows: np.ndarray, of_beta: np.ndarray, ridge: np.ndarray) -> None:
        """Factorise what is left for B once the other unknowns have answered it."""
        unknowns, columns, q = self.unknowns, self.unknowns.columns, self.unknowns.q
        z, size = unknowns.data.with_shift, unknowns.shift.stop
        self.coupling = rows.coupling(unknowns.slots, z, of_rows, columns, size)
        step = max(1, int(_MOST_WORK) // (8 * len(self.rows)))
        sides = (self.coupling[k : k + step] for k in range(0, len(self.coupling), step))
        self.response = np.concatenate([self._solve(side) for side in sides])
        gram = np.diag(ridge)
        for j, k in product(range(q), range(of_rows.shape[2])):
            other = k if of_rows.shape[2] == q else j
            gram[j::q, other::q] += (columns * of_rows[:, j, k]) @ columns.T
        if of_beta.size:
            own = np.arange(len(gram)).reshape(of_beta.shape[:2])
            a, b = _upper_places(len(own.T))
            gram[own[:, a], own[:, b]] += _upper(of_beta)  # LAPACK reads this triangle alone
        schur = gram - self.coupling @ self.response.T
        for rounding in (1e-15, 1e-13, 1e-10, 1e-6, 1.0):
            self.schur, failed = lapack.dpotrf(schur + np.diag(rounding * gram.diagonal()))
            if not failed:
                break

    def _solve(self, sides: np.ndarray) -> np.ndarray:
        return cholesky.solve(self.starts, self.rows, self.values, self.order, sides)


@cache
def _upper_places(width: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries that `_upper` takes."""
    full = block_columns(width) == width
    return np.triu_indices(width) if full else np.diag_indices(width)  # type: ignore[return-value]


def _all_places(width: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of all the entries that a block keeps."""
    full, entries = block_columns(width) == width, np.arange(width**2)
    return (entries // width, entries % width) if full else _upper_places(width)


def _upper(blocks: np.ndarray) -> np.ndarray:
    """Each block's upper triangle, or its diagonal if that is all there is."""
    i, j = _upper_places(blocks.shape[1])
    return blocks[:, :, 0] if blocks.shape[2] == 1 else blocks[:, i, j]


@cache
def _row_pairs(terms: int, q: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a row's unknowns that its curvature joins, for `rows.add_curvature` and as
    places (2, pairs) among those unknowns.
    """
    ends = np.array(np.triu_indices(terms * q))
    ends = ends if columns == q else ends[:, ends[0] % q == ends[1] % q]
    (a, b), (j, k) = np.divmod(ends, q)
    return np.column_stack([a, b, j, k * (columns == q)]), ends
