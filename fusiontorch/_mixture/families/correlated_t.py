from functools import cache, cached_property

import numpy as np

from fusiontorch._kernels import points
from fusiontorch._mixture.families import gaps
from fusiontorch._mixture.families.base import Noise, Parameter, shrunk_spreads
from fusiontorch._mixture.families.student_t import StudentT


class CorrelatedT(StudentT):
    """Multivariate t noise, whose correlations the groups share.

    After the tail, the shape lists the entries below the diagonal of a triangular W with ones on
    it. W times the residuals, each in its scale, has no correlations.
    """

    name = "correlated t"

    @classmethod
    def entries(cls, q: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of those entries."""
        return _triangle(q, -1)

    @classmethod
    def parameters(cls, n_groups: int, q: int) -> list[Parameter]:
        return [*super().parameters(n_groups, q), *_parameters("w", q, -1)]

    @classmethod
    def whitening(cls, shape: np.ndarray, q: int) -> np.ndarray:
        """W, (1, q, q) or one for each group."""
        rows, columns = cls.entries(q)
        listed = shape[1:].reshape(-1, len(rows))
        matrices = np.eye(q)[None].repeat(len(listed), 0)
        matrices[:, rows, columns] = listed
        return matrices

    @classmethod
    def scatter(cls, scales: np.ndarray, shape: np.ndarray) -> np.ndarray:
        root = scales[:, :, None] * np.linalg.inv(cls.whitening(shape, scales.shape[1]))
        return root @ root.transpose(0, 2, 1)

    @classmethod
    def describe(cls, shape: np.ndarray, q: int) -> list[str]:
        return [*super().describe(shape, 1), "correlated between responses"]

    @cached_property
    def dims(self) -> int | np.ndarray:
        return len(self.y) - (0 if self.rows.missing is None else self.rows.missing.sum(1))

    @cached_property
    def residual(self) -> np.ndarray:
        return self.y - self.eta if self.rows.missing is None else self._completed.residual

    @cached_property
    def matrices(self) -> np.ndarray:
        """W."""
        return self.whitening(self.shape, len(self.y))

    @cached_property
    def white(self) -> np.ndarray:
        """The residuals without their scales and correlations."""
        return self.matrices @ (self.residual * self.gain)

    @cached_property
    def squares(self) -> np.ndarray:
        if not self.rows.are_points or self.gain.shape[2] > 1:
            return np.einsum("kqn,kqn->kn", self.white, self.white)[:, None]
        # The groups' scales differ by one factor, so a shared W whitens the rows just once.
        roots, gains = self.matrices * self.gain[0, :, 0], self.gain[:, :1] / self.gain[0, 0]
        squares = points.squared_distances(self.y, self.eta[:, :, 0].copy(), roots)[:, None]
        return squares if (gains == 1).all() else squares * np.square(gains)

    @cached_property
    def log_volume(self) -> np.ndarray:
        """Half the log determinant of the scatter."""
        diagonals = np.abs(self.matrices.diagonal(0, 1, 2))[:, :, None]
        return (self.log_scale - np.log(diagonals)).sum(1, keepdims=True)

    @property
    def log_height(self) -> np.ndarray:
        height = self._log_constant - self.log_volume
        return height if self.rows.missing is None else height + self._completed.log_volume

    @cached_property
    def curvature(self) -> np.ndarray:
        """One for all the responses, whose regressions then part."""
        return self.precision * np.exp(-2 / len(self.y) * self.log_volume)

    @cached_property
    def slope(self) -> np.ndarray:
        return self.precision * self.gain * (self.matrices.transpose(0, 2, 1) @ self.white)

    def shape_scores(self, counts: np.ndarray) -> np.ndarray:
        rows, columns = self.entries(len(self.y))
        pulls, scaled = -counts[:, None] * self.precision * self.white, self.residual * self.gain
        on_entries = self._gathered(pulls[:, rows] * scaled[:, columns], counts)
        return np.vstack([super().shape_scores(counts), on_entries])

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        count, _, n = self.eta.shape
        radii = np.sqrt(self.tail * rng.chisquare(1 / self.tail, (count, 1, n)))
        normal = np.linalg.inv(self.matrices) @ rng.standard_normal(self.eta.shape)
        return self.eta + normal / (self.gain * radii)

    def noise_at(self, eta: np.ndarray, counts: np.ndarray, floor: np.ndarray, own: bool) -> Noise:
        weights, sizes, q = counts[:, None] * self.precision, counts.sum(1), len(self.y)
        if self.rows.are_points:
            sums = points.scatter_sums(self.y, eta[:, :, 0].copy(), weights[:, 0])
        else:
            residual = self.residual + (self.eta - eta)
            sums = (weights * residual) @ residual.transpose(0, 2, 1)
        if self.rows.missing is not None:
            sums += gaps.unseen_scatter(self.rows, self._completed.scatters, counts)
        pooled = sums.sum(0) / sizes.sum()
        # A tenth of a row with no correlations stops a collapse onto a plane.
        pooled.flat[:: q + 1] = np.maximum(pooled.diagonal() * (1 + 0.1 / sizes.sum()), floor**2)
        spreads = shrunk_spreads((sums * np.linalg.inv(pooled)).sum((1, 2)) / q, sizes)
        scales, spreads, matrices = self._factors(pooled, spreads, own, sums, sizes)
        shape = np.r_[self._better_tail(counts), matrices[:, *self.entries(q)].ravel()]
        return Noise(np.log(scales), spreads, shape)

    @cached_property
    def _completed(self) -> gaps.Completed:
        root = self.matrices * self.gain.transpose(0, 2, 1)
        shared = (root == root[0]).all()  # which saves inverting each group's
        root = root[:1] if shared else root
        return gaps.completed(self.rows, self.y - self.eta, root.transpose(0, 2, 1) @ root)

    def _factors(
        self, pooled: np.ndarray, spreads: np.ndarray, own: bool, *_: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scales, the spreads and W."""
        inverse = np.linalg.inv(np.linalg.cholesky(pooled))
        return 1 / inverse.diagonal(), own * spreads, (inverse / inverse.diagonal())[None]

    def _gathered(self, on_entries: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Each group's scores (K, entries, n), as those of the parameters."""
        return on_entries.sum(0)


class OwnCorrelatedT(CorrelatedT):
    """The same with a whole W, and so a covariance, for each group. They absorb the scales."""

    name = "own correlated t"
    absorbs_scales = True

    @classmethod
    def entries(cls, q: int) -> tuple[np.ndarray, np.ndarray]:
        return _triangle(q, 0)

    @classmethod
    def parameters(cls, n_groups: int, q: int) -> list[Parameter]:
        return [*StudentT.parameters(n_groups, q), *_parameters("own w", q, 0) * n_groups]

    @classmethod
    def for_groups(cls, shape: np.ndarray, q: int, groups: np.ndarray) -> np.ndarray:
        return np.r_[shape[0], shape[1:].reshape(-1, q * (q + 1) // 2)[groups].ravel()]

    @classmethod
    def describe(cls, shape: np.ndarray, q: int) -> list[str]:
        return [*super().describe(shape, q), "a covariance for each group"]

    def _factors(
        self, pooled: np.ndarray, spreads: np.ndarray, own: bool, *totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each covariance is drawn towards a multiple of the pooled one, by q + 2 rows."""
        (sums, sizes), prior, scales = totals, len(self.y) + 2, np.sqrt(pooled.diagonal())
        scatters = sums + prior * np.exp(2 * spreads)[:, None, None] * pooled
        roots = np.linalg.cholesky(scatters / (sizes + prior)[:, None, None])
        return scales, 0 * spreads, np.linalg.inv(roots) * scales

    def _gathered(self, on_entries: np.ndarray, counts: np.ndarray) -> np.ndarray:
        rows, columns = self.entries(len(self.y))
        on_entries[:, rows == columns] += (
            counts[:, None] / self.matrices.diagonal(0, 1, 2)[..., None]
        )
        return on_entries.reshape(-1, self.rows.n)


@cache
def _parameters(prefix: str, q: int, diagonal: int) -> list[Parameter]:
    pairs = zip(*_triangle(q, diagonal), strict=True)
    return [Parameter(f"{prefix}{i},{j}", float(i == j)) for i, j in pairs]


@cache
def _triangle(q: int, diagonal: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.tril_indices(q, diagonal)
    return rows, columns
