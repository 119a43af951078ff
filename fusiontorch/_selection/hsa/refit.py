"""A GLM for each group, and what can be wrong with the groups."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from fusiontorch._selection.families import FAMILIES
from fusiontorch._selection.fit import Fit
from fusiontorch._selection.hsa.glm import fit_glm
from fusiontorch._selection.table import Rows, Units

_RESTATED = 0.5  # of the squared error without the labels, if they remove that much


def refitted(fit: Fit, rows: Rows, family_name: str) -> tuple[Fit, list[str]]:
    """The fit with maximum-likelihood coefficients given its labels, and warnings about them.

    Without common columns each group is a GLM of its own, with its own dispersion.
    """
    family, labels, (count, d, _) = FAMILIES[family_name], fit.labels, fit.theta.shape
    units = Units.of_columns(rows)
    y, x, z, weight, _ = units.standardise(rows)
    weight = weight * weight.sum() / (weight @ weight)
    if x.shape[1]:
        own = (np.eye(count)[labels][:, :, None] * z[:, None]).reshape(len(y), -1)
        parts = [fit_glm(np.column_stack([own, x]), y[:, 0], weight, family)]
    else:
        groups = (np.flatnonzero((labels == k) & (weight > 0)) for k in range(count))
        parts = [fit_glm(z[g], y[g, 0], weight[g], family) for g in groups]
    coef = np.concatenate([part.coef for part in parts])[:, None]
    theta, beta = units.restore(coef[: count * d].reshape(count, d, 1), coef[count * d :])
    covariance = block_diag(*(part.covariance for part in parts))
    fit = replace(
        fit,
        theta=theta,
        beta=beta,
        covariance=units.restore_covariance(covariance, count, d),
        noise=np.broadcast_to([part.scale for part in parts], count).reshape(count, 1, 1),
        degrees=np.concatenate([np.full(len(part.coef), part.degrees) for part in parts]),
        family=family_name,
        converged=fit.converged and all(part.converged for part in parts),
    )
    problems = [_restating(fit, rows, np.column_stack([z, x]))] if family_name == "logistic" else []
    for k, part in enumerate(parts):
        where, seen = ("the data", y) if len(parts) < count else (f"group {k}", y[labels == k])
        if part.separated:
            problems.append(
                f"In {where}, {_why_separated(seen, family_name)}, so the likelihood has no "
                "maximum. The coefficients are Firth's finite ones; do not trust their size. Fewer "
                "groups or covariates may help."
            )
    problems = list(filter(None, problems))
    return replace(fit, notes=(*fit.notes, *problems)), problems


def _why_separated(y: np.ndarray, family_name: str) -> str:
    if family_name == "poisson":
        return "the covariates single out some zero counts" if y.any() else "all counts are zero"
    return "the covariates separate the classes perfectly" if np.ptp(y) else "y has one class"


def _restating(fit: Fit, rows: Rows, design: np.ndarray) -> str:
    """One yes or no a row says little about its group, so fusion tends to sort by the outcome."""
    family, y, count = FAMILIES["logistic"], rows.y[:, 0], len(fit.theta)
    if count == 1:
        return ""
    pooled = family.mean(design @ fit_glm(design, y, rows.weight, family).coef)
    # The shares know X and the structure but not y, so they cannot have copied it.
    blind, grouped = (
        fit.fitted(rows, m)[:, 0] for m in (fit.shares(rows), np.eye(count)[fit.labels])
    )
    errors = np.square(y - [pooled, blind, grouped]) @ rows.weight
    if errors[2] >= (1 - _RESTATED) * errors[:2].min():
        return ""
    return (
        "The groups merely restate the binary outcome: they sort the rows by y, given X. "
        "They are no evidence of subgroups. Pass a structural variable, or leave n_groups out."
    )


def information_criterion(fit: Fit, rows: Rows, charge: float) -> float:
    """−2·log-likelihood given the labels, plus `charge` for each parameter.

    A threshold is pinned to within 1/n, not 1/√n, so the boundary's parameters count twice. One
    row may be on the wrong side, or a needless variable would pay for itself by moving it.
    """
    family, y, n = FAMILIES[fit.family or "gaussian"], rows.y[:, 0], len(rows.y)
    eta = fit.theta[:, :, 0] @ rows.z.T + rows.x @ fit.beta[:, 0]  # (K, n)
    own = np.eye(len(eta))[fit.labels].T
    dispersion = family.dispersion(y, eta, own * rows.weight) if family.has_scale else family.plain
    logs = family.log_density(y, eta, dispersion) + np.log(own + 1 / n)
    boundary = 2 * (len(eta) - 1) * (1 + rows.structure.shape[1])
    value = rows.weight @ np.logaddexp.reduce(logs)
    return float(-2 * value + charge * (fit.theta.size + fit.beta.size + boundary))


def pooled_criterion(rows: Rows, family_name: str, charge: float) -> float:
    """The same for one group."""
    family, y, standard = (
        FAMILIES[family_name],
        rows.y[:, 0],
        Units.of_columns(rows).standardise(rows),
    )
    design = np.column_stack([standard.z, standard.x])
    eta = design @ fit_glm(design, y, rows.weight, family).coef
    dispersion = family.dispersion(y, eta, rows.weight) if family.has_scale else family.plain
    return float(
        -2 * rows.weight @ family.log_density(y, eta, dispersion) + charge * design.shape[1]
    )
