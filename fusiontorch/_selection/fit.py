"""A fitted model in the user's units, rows and columns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from fusiontorch._path import Path
from fusiontorch._selection.contracts import Model, Selection
from fusiontorch._selection.families import FAMILIES
from fusiontorch._selection.notes import on_matching
from fusiontorch._selection.table import Rows, Table, Units


@dataclass(frozen=True)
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
    notes: tuple[str, ...]
    converged: bool
    model: Model
    units: Units
    columns: np.ndarray  # of x, that the model uses
    size: float  # the effective number of rows
    quantile: float | None = None  # that Θ and B describe, if it is not the model's median
    family: str | None = None  # if Θ and B are a GLM's, refitted with the labels as given
    degrees: np.ndarray | None = None  # of freedom of that refit's tests
    route: str = "all pairs"  # what the paths ran on

    @classmethod
    def of(cls, table: Table, chosen: Selection, columns: np.ndarray, p: int, route: str) -> Self:
        """`chosen`, on a table that has those of the user's p columns."""
        units, model = table.units, chosen.model

        def restore(theta: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            theta, used = units.restore(theta, beta)
            beta = np.zeros((p, used.shape[1]))
            beta[columns] = used
            return theta, beta

        def restore_tensors(theta: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
            levels, slopes = restore(theta.numpy(), beta.numpy())
            return torch.from_numpy(levels), torch.from_numpy(slopes)

        covariance = chosen.covariance
        if covariance is not None:
            covariance = units.restore_covariance(covariance, *model.theta.shape[:2])
        return cls(
            *restore(model.theta, model.beta),
            covariance=covariance,
            noise=model.noise * np.outer(units.y_scale, units.y_scale),
            undetermined=_undetermined(table, chosen),
            labels=chosen.labels[table.position],
            path=chosen.path._mapped(restore_tensors)._for_rows(table.position),
            scores=chosen.scores,
            notes=(*chosen.notes, *on_matching(table.rows, len(model.theta))),
            converged=chosen.converged,
            model=model,
            units=units,
            columns=columns,
            size=float(table.rows.weight.sum()),
            route=route,
        )

    def shares(self, rows: Rows) -> np.ndarray:
        """Each group's probability given the covariates alone, (n, groups)."""
        return self.model.shares(self._standard(rows))

    def memberships(self, rows: Rows) -> np.ndarray:
        """Each group's probability given the responses too, (n, groups)."""
        return self.model.memberships(self._standard(rows))

    def fitted(self, rows: Rows, memberships: np.ndarray) -> np.ndarray:
        """The groups' fits (n, q), weighted by `memberships`."""
        means = FAMILIES[self.family or "gaussian"].mean(rows.z @ self.theta + rows.x @ self.beta)
        return np.einsum("nk,knq->nq", memberships, means)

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

    def _standard(self, rows: Rows) -> Rows:
        return self.units.standardise(rows._replace(x=rows.x[:, self.columns]))


def _undetermined(table: Table, chosen: Selection) -> np.ndarray:
    """A coefficient is open if a direction that the group's rows cannot see would move it."""
    z, units, (count, d, _) = table.rows.z, table.units, chosen.model.theta.shape
    to_user = np.eye(d)
    to_user[0, 1:] = -units.centre[1:d] / units.scale[1:d]
    to_user[0] /= np.linalg.norm(to_user[0])
    open_entries = np.zeros((count, d), dtype=bool)
    for k in range(count if d > 1 else 0):
        own = z[chosen.labels == k]
        values, vectors = np.linalg.eigh(own.T @ own)
        blind = vectors[:, values <= 1e-12 * values.max()]
        open_entries[k] = np.linalg.norm(to_user @ blind, axis=1) > 1e-6
    return open_entries
