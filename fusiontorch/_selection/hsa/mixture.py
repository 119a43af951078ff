"""A mixture of GLMs whose shares may follow a structural variable, fitted by EM."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fusiontorch._selection.families import FAMILIES, Family
from fusiontorch._selection.shares import log_shares, newton_step
from fusiontorch._selection.table import Rows
from fusiontorch._selection.vector.mixture import normal_equations

# Weak priors, which keep the estimates finite when a group is separated or nearly empty.
_RIDGE, _SHARE_ROWS, _DISPERSION_ROWS = 0.03, 1.0, 3.0

_DOUBLINGS = 4
_BORDER_SHARE, _BORDER_ODDS = 0.15, 3.0  # at most that share of the rows has smaller log-odds


def gate_terms(structure: np.ndarray, degree: int) -> np.ndarray:
    """What the log-odds are linear in: nothing; the columns; or also their squares and products."""
    if degree < 2:
        return structure[:, : structure.shape[1] * degree]
    left, right = np.triu_indices(structure.shape[1])
    return np.column_stack([structure, structure[:, left] * structure[:, right]])


@dataclass(frozen=True)
class Mixture:
    """A `Model`: row i of group k has η = z_iᵀΘ_k + x_iᵀB."""

    family_name: str
    theta: np.ndarray  # (K, d, 1)
    beta: np.ndarray  # (p, 1)
    dispersions: np.ndarray  # (K, 1)
    gate: np.ndarray  # (K, 1 + terms)
    degree: int = 0  # of the gate
    sharp: bool = False  # whether it is kept close to a threshold
    own_dispersions: bool = False
    log_likelihood: float = -math.inf
    converged: bool = False

    @classmethod
    def around(
        cls, rows: Rows, family_name: str, members: np.ndarray, degree: int, sharp: bool = False
    ) -> Self:
        """A few steps towards the fit to memberships (K, n)."""
        family, count = FAMILIES[family_name], len(members)
        theta, beta = np.zeros((count, rows.z.shape[1], 1)), np.zeros((rows.x.shape[1], 1))
        theta[:, 0] = family.start(rows.y)
        gate = np.zeros((count, 1 + gate_terms(rows.structure, degree).shape[1]))
        mixture = cls(
            family_name, theta, beta, np.full((count, 1), family.plain), gate, degree, sharp
        )
        for _ in range(1 if family_name == "gaussian" and not degree else 3):
            mixture = mixture.improved(rows, members)
        return mixture

    @property
    def family(self) -> Family:
        """The family of that name."""
        return FAMILIES[self.family_name]

    @property
    def n_groups(self) -> int:
        """The number of components."""
        return len(self.theta)

    @property
    def n_parameters(self) -> int:
        """Those that are free, but for the one dispersion that every model has."""
        extra = (self.n_groups - 1) * self.own_dispersions
        return self.theta.size + self.beta.size + self.gate[1:].size + extra

    @property
    def noise(self) -> np.ndarray:
        return self.dispersions[:, :, None]

    def shares(self, rows: Rows) -> np.ndarray:
        return np.exp(self._log_shares(rows)).T

    def memberships(self, rows: Rows) -> np.ndarray:
        # Sorting rows by their one yes or no would bias each group's refit, up to separation.
        if self.sharp or (self.family_name == "logistic" and self.degree):
            return self.shares(rows)
        return self.expect(rows)[0].T

    def describe(self, covariates: list[str]) -> dict[str, str]:
        if self.n_groups == 1:
            return {}
        shapes = ("constant", "linear in the structure", "quadratic in the structure")
        return {"Group shares": shapes[self.degree]}

    def predictors(self, rows: Rows) -> np.ndarray:
        """η in each group, (K, n)."""
        return self.theta[:, :, 0] @ rows.z.T + rows.x @ self.beta[:, 0]

    def log_densities(self, rows: Rows) -> np.ndarray:
        """Of y in each group, (K, n)."""
        return self.family.log_density(rows.y[:, 0], self.predictors(rows), self.dispersions)

    def expect(self, rows: Rows) -> tuple[np.ndarray, float]:
        """The memberships (K, n), and the log-likelihood."""
        return posterior(self.log_densities(rows) + self._log_shares(rows), rows.weight)

    def improved(self, rows: Rows, memberships: np.ndarray) -> Self:
        """One Newton step each for the coefficients and the gate, and new dispersions."""
        family, y, counts = self.family, rows.y[:, 0], memberships * rows.weight
        slope, curvature = family.working(y, self.predictors(rows), self.dispersions)
        gram = normal_equations(rows, (counts * curvature)[:, :, None])[0][0]
        coef, away = np.r_[self.theta.ravel(), self.beta.ravel()], self.theta.copy()
        away[:, 0] -= family.start(y)
        force = np.r_[((counts * slope) @ rows.z).ravel(), (counts * slope).sum(0) @ rows.x]
        force -= _RIDGE * np.r_[away.ravel(), self.beta.ravel()]
        step = np.linalg.solve(gram + _RIDGE * np.eye(len(coef)), force)
        moves = np.abs(self._with(step).predictors(rows)) * (memberships > 0.05)
        moved = self._with(coef + step * min(1.0, family.longest_step / (moves.max() + 1e-300)))

        eta = moved.predictors(rows)
        dispersions = np.full_like(
            self.dispersions, family.dispersion(y, eta, counts, self.dispersions.max())
        )
        for k in range(self.n_groups if self.own_dispersions else 0):
            trust = counts[k].sum() / (counts[k].sum() + _DISPERSION_ROWS)
            dispersions[k] += trust * (family.dispersion(y, eta[k], counts[k]) - dispersions[k])
        terms = gate_terms(rows.structure, self.degree)
        gate = improved_gate(self.gate, terms, counts)
        if self.sharp and self.n_groups > 1:
            gate = _sharpened(gate, terms)
        return replace(moved, dispersions=dispersions, gate=gate)

    def with_gate(self, rows: Rows, degree: int) -> Self:
        """The same groups with shares of another degree."""
        terms, counts = gate_terms(rows.structure, degree), self.expect(rows)[0] * rows.weight
        gate = np.zeros((self.n_groups, 1 + terms.shape[1]))
        for _ in range(3):
            gate = improved_gate(gate, terms, counts)
        return replace(self, gate=gate, degree=degree)

    def ordered(self) -> Self:
        """The same mixture with its groups in order of their intercepts."""
        order = np.argsort(self.theta[:, 0, 0])
        fields = {name: getattr(self, name)[order] for name in ("theta", "dispersions", "gate")}
        return replace(self, **fields)

    def _with(self, coef: np.ndarray) -> Self:
        theta, beta = coef[: self.theta.size], coef[self.theta.size :]
        return replace(self, theta=theta.reshape(self.theta.shape), beta=beta[:, None])

    def _log_shares(self, rows: Rows) -> np.ndarray:
        return log_shares(self.gate, gate_terms(rows.structure, self.degree))


def refine(rows: Rows, mixture: Mixture, max_iter: int = 60, tol: float = 0.02) -> Mixture:
    """Climb towards the nearest maximum, until a step gains less than `tol` in log-likelihood."""
    value = -math.inf
    for iteration in range(max_iter + 1):
        previous, (memberships, value) = value, mixture.expect(rows)
        if abs(value - previous) < tol or iteration == max_iter:
            break
        mixture = mixture.improved(rows, memberships)
    return replace(mixture, log_likelihood=value, converged=abs(value - previous) < max(tol, 1e-3))


def hardened(rows: Rows, mixture: Mixture) -> Mixture:
    """The nearby model in which the structure alone decides each row's group."""
    for _ in range(_DOUBLINGS):
        length = 2 * np.linalg.norm(mixture.gate)
        mixture = mixture.improved(rows, mixture.expect(rows)[0])
        mixture = replace(
            mixture, gate=mixture.gate * length / (np.linalg.norm(mixture.gate) + 1e-9)
        )
    sides = np.eye(mixture.n_groups)[mixture.shares(rows).argmax(1)].T
    for _ in range(4):
        mixture = replace(mixture.improved(rows, sides), gate=mixture.gate)
    value = (sides * mixture.log_densities(rows)).sum(0) @ rows.weight
    return replace(mixture, log_likelihood=float(value))


def posterior(joint: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    """The memberships and the log-likelihood, from the joint log densities (K, n)."""
    top = joint.max(0)
    heights = np.exp(joint - top)
    mass = heights.sum(0)
    return heights / mass, float(weight @ (top + np.log(mass)))


def improved_gate(gate: np.ndarray, terms: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A step towards the shares of the weighted memberships; without terms, all the way."""
    if terms.shape[1] and len(gate) > 1:
        return newton_step(gate, terms, counts + 0.1 * _SHARE_ROWS / counts.shape[1])
    sizes = counts.sum(1, keepdims=True) + _SHARE_ROWS
    return np.column_stack([np.log(sizes / sizes[0]), gate[:, 1:]])


def _sharpened(gate: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Steeper, if too many rows are in doubt: a soft gate lets the groups sort the noise."""
    second, first = np.sort(log_shares(gate, terms), axis=0)[-2:]
    margin = np.quantile(first - second, _BORDER_SHARE)
    return gate * np.clip(_BORDER_ODDS / (margin + 1e-9), 1.0, 5.0)
