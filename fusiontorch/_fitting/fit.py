"""A fitted model in the user's units, rows and columns."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fusiontorch._data.rows import Rows
from fusiontorch._data.scaling import Scaling
from fusiontorch._data.table import Table
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families import FAMILIES
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.notes import Notes, on_matching
from fusiontorch._proposals.selection import Selection
from fusiontorch._solve.path import Path
from fusiontorch._support.messages import Message
from fusiontorch._tuning import NODES


@dataclass(frozen=True, kw_only=True)
class Fit:
    """What the estimators keep."""

    theta: np.ndarray  # (groups, d, q)
    beta: np.ndarray  # (p, q); zero outside `columns`
    covariance: np.ndarray | None  # of Θ and then B[columns], flattened
    noise: np.ndarray  # each group's scatter matrix, (groups, q, q)
    undetermined: np.ndarray  # (groups, d): the entries of Θ that a group's rows leave open
    labels: np.ndarray
    path: Path
    scores: np.ndarray
    notes: Notes
    converged: bool
    model: Grouping
    scaling: Scaling
    columns: np.ndarray  # of x, that the model uses
    size: float  # the effective number of rows
    route: str  # what the paths ran on
    criteria: dict[int, float] = field(default_factory=dict)  # the best for each number of groups
    family: str | None = None  # of a GLM
    quantile: float | None = None  # that Θ and B describe, if a quantile regression gave them
    given: str | None = None  # what a refit took as known: the "labels" or the "memberships"
    degrees: np.ndarray | None = None  # of freedom of a refit's tests

    @classmethod
    def of(cls, table: Table, chosen: Selection, columns: np.ndarray, p: int, route: str) -> Self:
        """`chosen`, on a table that has those of the user's p columns."""
        scaling, model = table.scaling, chosen.model

        def restore(theta: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
            levels, slopes = scaling.restore(theta.numpy(), beta.numpy())
            return torch.from_numpy(levels), torch.from_numpy(_among(slopes, columns, p))

        return cls(
            theta=model.theta,
            beta=_among(model.beta, columns, p),
            covariance=None,
            noise=model.noise * np.outer(scaling.y_scale, scaling.y_scale),
            undetermined=_undetermined(table, chosen),
            labels=chosen.labels[table.position],
            path=chosen.path._mapped(restore)._for_rows(table.position),
            scores=chosen.scores,
            notes=(*chosen.notes, *on_matching(table.rows, model.mixture.form)),
            converged=chosen.converged,
            model=model,
            scaling=scaling,
            columns=columns,
            size=table.size,
            route=route,
            criteria=chosen.criteria,
        ).with_estimates(scaling, model.theta, model.beta, chosen.covariance)

    @property
    def never(self) -> bool:
        """Whether group 0 never has an event."""
        return self.model.mixture.form.never

    def with_estimates(
        self, scaling: Scaling, theta: np.ndarray, beta: np.ndarray, covariance: np.ndarray | None
    ) -> Self:
        """With other estimates, which are in the standard units of `scaling`."""
        if covariance is not None:
            covariance = scaling.restore_covariance(covariance, *theta.shape[:2])
        theta, beta = scaling.restore(theta, beta)
        beta = _among(beta, self.columns, len(self.beta))
        return replace(self, theta=theta, beta=beta, covariance=covariance)

    def noting(self, *notes: Message) -> Self:
        """With more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def standard(self, rows: Rows) -> Rows:
        """The user's rows as the model sees them."""
        return self.scaling.standardise(rows.with_columns(self.columns))

    def shares(self, rows: Rows) -> np.ndarray:
        """Each group's probability given the covariates alone, (n, groups)."""
        return self.model.shares(self.standard(rows))

    def memberships(self, rows: Rows) -> np.ndarray:
        """Each group's probability given the responses too, (n, groups)."""
        return self.model.memberships(self.standard(rows))

    def predictors(self, rows: Rows) -> np.ndarray:
        """η in each group, (groups, n, q)."""
        return (
            rows.z @ self.theta + rows.x @ self.beta + (0 if rows.offset is None else rows.offset)
        )

    @property
    def loadings(self) -> np.ndarray:
        """What each random effect of a unit adds to Θ, for one standard deviation, (r, d, q)."""
        mixture = self.model.mixture
        random = mixture.parts.loadings[int(mixture.form.fixed) :]
        return self.scaling.restore_changes(random.swapaxes(1, 2))

    def of_units(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's memberships (u, K), and what it adds to each group's Θ, (u, K, d, q)."""
        here = Expectation(self.model.mixture, self.standard(rows))
        changes = np.einsum("rkqu,rqd->ukdq", here.unit_law.effects, here.mixture.parts.loadings)
        return rows.unit_means(here.memberships).T, self.scaling.restore_changes(changes)

    def fitted(
        self, rows: Rows, memberships: np.ndarray, own: np.ndarray | None = None
    ) -> np.ndarray:
        """The groups' fits (n, q), weighted by `memberships`. None passes a limit.

        `own` (n, groups, d, q) is what each row's unit adds to Θ. Without it, a fit is the mean
        over the random effects.
        """
        family, eta = FAMILIES[self.family or "gaussian"], self.predictors(rows)
        if own is not None:
            means = family.mean(eta + np.einsum("nd,nkdq->knq", rows.z, own))
        elif family.linear or not len(self.loadings):
            means = family.mean(eta)
        else:
            spread = np.linalg.norm(rows.z @ self.loadings, axis=0)
            nodes, weights = special.roots_hermitenorm(3 * NODES)
            each = (w * family.mean(eta + t * spread) for t, w in zip(nodes, weights, strict=True))
            means = sum(each, np.zeros(())) / weights.sum()
        means[: int(self.never)] = 0.0
        if rows.trials is not None:
            means = means * rows.trials[:, None]
        return np.einsum("nk,knq->nq", memberships, rows.limited(means))

    def extended(self, rows: Rows, used: np.ndarray) -> Self:
        """With labels for all the rows, when the fit had only those in the mask `used`.

        On the path, each of the others copies the row that is most typical of its group.
        """
        if used.all():
            return self
        memberships = self.memberships(rows)
        labels = memberships.argmax(1)
        labels[used] = self.labels
        sources = np.where(used, used.cumsum() - 1, memberships[used].argmax(0)[labels])
        return replace(self, labels=labels, path=self.path._for_rows(sources))


def _among(slopes: np.ndarray, columns: np.ndarray, p: int) -> np.ndarray:
    """B for all p columns, from that for some."""
    beta = np.zeros((p, slopes.shape[1]))
    beta[columns] = slopes
    return beta


def _undetermined(table: Table, chosen: Selection) -> np.ndarray:
    """A coefficient is open if a direction that the group's rows cannot see would move it."""
    rows, scaling, form = table.rows, table.scaling, chosen.model.mixture.form
    to_user, d = np.eye(form.d), form.d
    to_user[0, 1:] = -scaling.centre[1:d] / scaling.scale[1:d]
    to_user[0] /= np.linalg.norm(to_user[0])
    z = rows.z - form.fixed * rows.for_rows(rows.unit_means(rows.z.T)).T * (np.arange(d) > 0)
    open_entries = np.zeros((chosen.model.n_groups, d), dtype=bool)
    for k in range(len(open_entries) if d > 1 or rows.limits is not None else 0):
        own = z[(chosen.labels == k) & (rows.censoring == 0)]
        gram = own.T @ own
        gram[0, 0] += form.common_intercept
        values, vectors = np.linalg.eigh(gram)
        blind = vectors[:, values <= 1e-12 * values.max()]
        open_entries[k] = np.linalg.norm(to_user @ blind, axis=1) > 1e-6
    open_entries[: int(form.never)] = True
    return open_entries
