"""A mixture of multivariate regressions with t noise, fitted by expectation-maximisation."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fusiontorch._selection.contracts import describe_noise
from fusiontorch._selection.shares import log_shares, newton_step
from fusiontorch._selection.table import Rows, Table

_TAILS = (0.005, 1.0)  # 1/ν: from all but normal to Cauchy
_NUDGES = np.exp([-0.1, 0.0, 0.1])

# Weak priors, in rows. They stop a group from collapsing onto a few rows or a plane.
_SHARE_ROWS, _VOLUME_ROWS, _DIAGONAL_ROWS = 2.0, 2.0, 0.1
_LEAST_SPREAD = 0.2  # rows with the pooled variance
_RIDGE = 1e-9  # slopes that a group's rows leave open stay pooled


class Form(NamedTuple):
    """How the noise is modelled.

    A "diagonal" shape has independent responses, each with its own outliers. A "shared" one has
    one scatter matrix, and "own" has one for each group.
    """

    shape: str
    scaled: bool = False  # whether each group has its own multiple of the scatter


class Expectation(NamedTuple):
    """What the rows' unknown groups and noise scales are likely to be. m is q if diagonal, or 1."""

    memberships: np.ndarray  # (K, n)
    precisions: np.ndarray  # (K, n, m)
    squares: np.ndarray  # (K, n, m): the squared Mahalanobis lengths
    log_densities: np.ndarray  # (n,)


@dataclass(frozen=True)
class Mixture:
    """A `Model`: row i of group k is z_iᵀΘ_k + x_iᵀB + noise, in standard units."""

    form: Form
    theta: np.ndarray  # (K, d, q)
    beta: np.ndarray  # (p, q)
    scatter: np.ndarray  # (q,) if diagonal, (1, q, q) if shared and (K, q, q) if own
    volumes: np.ndarray  # (K,): each group's multiple of it
    gate: np.ndarray  # (K, 1 + g): the log-odds of the shares, and their slopes
    gating: tuple[int, ...] = ()  # the covariates on which the shares depend
    tail: float = 0.15
    log_likelihood: float = -math.inf
    converged: bool = False

    @classmethod
    def around(cls, table: Table, members: np.ndarray, form: Form) -> Self:
        """The least-squares fit to memberships (K, n). Rows may belong to no group."""
        nothing, count = np.empty(0), len(members)
        blank = cls(form, nothing, nothing, nothing, np.ones(count), np.zeros((count, 1)))
        return blank.maximised(table, members, np.ones((*members.shape, 1)))[0]

    @property
    def n_groups(self) -> int:
        """The number of components."""
        return len(self.theta)

    @property
    def noise(self) -> np.ndarray:
        scatter = np.diag(self.scatter) if self.form.shape == "diagonal" else self.scatter
        return self.volumes[:, None, None] * scatter

    def shares(self, rows: Rows) -> np.ndarray:
        return np.exp(log_shares(self.gate, rows.covariates[:, self.gating])).T

    def memberships(self, rows: Rows) -> np.ndarray:
        return self.expect(rows).memberships.T

    def describe(self, covariates: list[str]) -> dict[str, str]:
        features = []
        if self.theta.shape[2] > 1:
            kind = "independent" if self.form.shape == "diagonal" else "correlated"
            features.append(f"{kind} between responses")
        if self.form.scaled:
            features.append(
                f"a {'covariance' if self.form.shape == 'own' else 'scale'} for each group"
            )
        gating = [covariates[c] for c in self.gating] if self.n_groups > 1 else None
        return describe_noise(self.tail, features, gating)

    def residuals(self, rows: Rows) -> np.ndarray:
        """From each group's fit, (K, n, q)."""
        return (rows.y - rows.x @ self.beta if len(self.beta) else rows.y) - rows.z @ self.theta

    def expect(self, rows: Rows, residuals: np.ndarray | None = None) -> Expectation:
        """The E step. `residuals` are the mixture's own, if they are at hand."""
        residuals = self.residuals(rows) if residuals is None else residuals
        q, tail = residuals.shape[2], self.tail
        if self.form.shape == "diagonal":
            squares, log_det = np.square(residuals) / self.scatter, np.log(self.scatter).sum()
        else:
            root = np.linalg.cholesky(self.scatter)
            white = residuals @ np.linalg.inv(root).transpose(0, 2, 1)
            squares = np.einsum("knq,knq->kn", white, white)[:, :, None]
            log_det = 2 * np.log(root.diagonal(0, 1, 2)).sum(1)
        squares /= self.volumes[:, None, None]
        blocks = squares.shape[2]
        inflation, dims = 1 + tail * squares, q // blocks
        constant = blocks * log_t_constant(tail, dims) - (log_det + q * np.log(self.volumes)) / 2
        joint = constant[:, None] - (1 / tail + dims) / 2 * (np.log(inflation) @ np.ones(blocks))
        if self.gating:
            joint += log_shares(self.gate, rows.covariates[:, self.gating])
        else:
            joint += self.gate - np.logaddexp.reduce(self.gate)
        top = joint.max(0)
        heights = np.exp(joint - top)
        mass = heights.sum(0)
        return Expectation(
            heights / mass, (1 + tail * dims) / inflation, squares, top + np.log(mass)
        )

    def maximised(
        self, table: Table, memberships: np.ndarray, precisions: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """The M step for all but the tail, and the new residuals."""
        rows, counts = table.rows, memberships * table.rows.weight
        weights, sizes = counts[:, :, None] * precisions, counts.sum(1)
        gram, moments = normal_equations(rows, weights / self.volumes[:, None, None])
        coefficients = np.linalg.solve(gram, moments).transpose(1, 0, 2).reshape(len(gram[0]), -1)
        split = len(sizes) * rows.z.shape[1]
        theta = coefficients[:split].reshape(len(sizes), -1, rows.y.shape[1])
        beta = coefficients[split:]
        residuals = (rows.y - rows.x @ beta if len(beta) else rows.y) - rows.z @ theta
        scatter, volumes = _noise(self.form, residuals, weights, sizes, table.scale_floor**2)
        if self.gating:
            smoothed = counts + _SHARE_ROWS / table.n
            gate = newton_step(self.gate, rows.covariates[:, self.gating], smoothed)
        else:
            gate = np.log((sizes + _SHARE_ROWS) / (sizes[0] + _SHARE_ROWS))[:, None]
        fields = (self.form, theta, beta, scatter, volumes, gate, self.gating, self.tail)
        return type(self)(*fields), residuals

    def ordered(self) -> Self:
        """The same mixture with its groups in order of their first intercept."""
        order = np.argsort(self.theta[:, 0, 0])
        return replace(
            self,
            theta=self.theta[order],
            scatter=self.scatter[order] if self.form.shape == "own" else self.scatter,
            volumes=self.volumes[order],
            gate=self.gate[order] - self.gate[order[0]],
        )


def refine(table: Table, mixture: Mixture, max_iter: int = 60, tol: float = 0.02) -> Mixture:
    """Climb towards the nearest maximum, until a step gains less than `tol` in log-likelihood."""
    rows, residuals, value = table.rows, None, -math.inf
    for iteration in range(max_iter + 1):
        expected = mixture.expect(rows, residuals)
        previous, value = value, float(rows.weight @ expected.log_densities)
        if abs(value - previous) < tol or iteration == max_iter:
            break
        mixture, residuals = mixture.maximised(table, *expected[:2])
        if iteration % 2 == 0:
            mixture = replace(mixture, tail=_better_tail(rows, mixture.tail, expected))
    return replace(mixture, log_likelihood=value, converged=abs(value - previous) < max(tol, 1e-4))


def normal_equations(rows: Rows, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the regression for Θ and then B, with weights (K, n, m): one system for each of the m."""
    (count, _, blocks), d, p = weights.shape, rows.z.shape[1], rows.x.shape[1]
    weights, split = weights.transpose(2, 0, 1), count * d
    left = (weights[:, :, None, :] * rows.z.T).reshape(blocks, split, -1)
    owners = np.arange(split)[:, None]
    gram = np.zeros((blocks, split + p, split + p))
    gram[:, owners, owners // d * d + np.arange(d)] = left @ rows.z
    if p:
        left = np.concatenate([left, weights.sum(1)[:, None, :] * rows.x.T], axis=1)
        gram[:, :, split:] = left @ rows.x
        gram[:, split:, :] = gram[:, :, split:].transpose(0, 2, 1)
    gram.reshape(blocks, -1)[:, :: split + p + 1] += _RIDGE * len(rows.y)
    return gram, left @ (rows.y if blocks == 1 else rows.y.T[:, :, None])


def log_t_constant(tail: float, dims: int) -> float:
    """The log density at the centre of a standard t distribution."""
    half = 0.5 / tail
    return (
        math.lgamma(half + dims / 2) - math.lgamma(half) - dims / 2 * math.log(2 * math.pi * half)
    )


def _noise(
    form: Form, residuals: np.ndarray, weights: np.ndarray, sizes: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scatter and the volumes. Each group's are drawn towards the pooled ones."""
    q, total, volumes = residuals.shape[2], sizes.sum(), np.ones(len(sizes))
    if form.shape == "diagonal":
        sums = np.einsum("knq,knq->kq", weights * residuals, residuals)
        pooled = np.maximum(sums.sum(0) / total, floor)
    else:
        sums = (weights * residuals).transpose(0, 2, 1) @ residuals
        pooled = sums.sum(0) / total
        variances = pooled.diagonal() * (1 + _DIAGONAL_ROWS / total)
        pooled.flat[:: q + 1] = np.maximum(variances, floor)
    if form.scaled:
        relative = sums / pooled if form.shape == "diagonal" else sums * np.linalg.inv(pooled)
        spreads = relative.reshape(len(sizes), -1).sum(1) / q
        # On the log scale, so that a tight group of many rows can stay tight.
        trust = sizes / (sizes + _VOLUME_ROWS)
        volumes = ((spreads + _LEAST_SPREAD) / (sizes + _LEAST_SPREAD)) ** trust
    if form.shape != "own":
        return pooled if form.shape == "diagonal" else pooled[None], volumes
    prior = q + 2.0
    own = (sums + prior * volumes[:, None, None] * pooled) / (sizes + prior)[:, None, None]
    return own, np.ones(len(sizes))


def _better_tail(rows: Rows, tail: float, expected: Expectation) -> float:
    """A Newton step in log(tail), from three nearby values."""
    counts, blocks = expected.memberships * rows.weight, expected.squares.shape[2]
    near = counts > 1e-3
    counts, squares, dims = counts[near], expected.squares[near], rows.y.shape[1] // blocks
    low, middle, high = (
        counts.sum() * blocks * log_t_constant(trial, dims)
        - (1 / trial + dims) / 2 * (counts @ np.log1p(trial * squares)).sum()
        for trial in tail * _NUDGES
    )
    step = 0.05 * (high - low) / max(2 * middle - low - high, 1e-12)
    return min(max(tail * math.exp(min(max(step, -1.0), 1.0)), _TAILS[0]), _TAILS[1])
