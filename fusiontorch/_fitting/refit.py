"""A GLM for each group with the labels as given, and what can be wrong with the groups."""

from dataclasses import replace

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from fusiontorch._data.rows import Rows
from fusiontorch._data.scaling import Scaling
from fusiontorch._fitting.fit import Fit
from fusiontorch._mixture.families import Binomial, Family, NegativeBinomial, Poisson
from fusiontorch._mixture.glm import GLM, fit_glm
from fusiontorch._mixture.notes import Notes
from fusiontorch._proposals.settings import Settings
from fusiontorch._support.messages import Message, message
from fusiontorch._tuning import MANY_ROWS


def refitted(fit: Fit, rows: Rows, settings: Settings) -> Fit:
    """The fit with maximum-likelihood coefficients given its labels.

    Without common coefficients each group is a GLM of its own, with its own dispersion.
    """
    family = settings.family
    mixture = fit.model.mixture
    labels = fit.labels
    count, d, _ = fit.theta.shape
    assert family is not None
    rows = rows.with_columns(fit.columns)
    scaling = Scaling.of_columns(rows)
    scaling = scaling.anchored(d) if settings.common_intercept else scaling
    rows = scaling.standardise(rows)
    rows = rows.but(weight=rows.weight * rows.weight.sum() / (rows.weight @ rows.weight))
    shape = mixture.parts.shape if family.parameters(1, 1) else None
    ties = mixture.form.but(never=False).vector.coefficient_basis
    if rows.x.shape[1] or settings.common_intercept:
        own = (np.eye(count)[labels][:, :, None] * rows.z[:, None]).reshape(rows.n, -1)
        parts = [fit_glm(np.column_stack([own, rows.x]) @ ties, rows, family, shape)]
    else:
        groups = (rows.take((labels == k) & (rows.weight > 0)) for k in range(count))
        parts = [fit_glm(group.z, group, family, shape) for group in groups]
    uneven = bool(mixture.form.spreading) or any(note.kind == "extra spread" for note in fit.notes)
    coef = ties @ np.concatenate([part.coef for part in parts])[:, None]
    covariance = ties @ block_diag(*(_covariance(p, family, uneven) for p in parts)) @ ties.T
    estimated = uneven or not family.discrete  # whether the dispersion is
    degrees = [np.full(len(p.coef), p.degrees if estimated else np.inf) for p in parts]
    scales = [part.scale if estimated else 1.0 for part in parts] if shape is None else shape
    fit = replace(
        fit.with_estimates(
            scaling, coef[: count * d].reshape(count, d, 1), coef[count * d :], covariance
        ),
        noise=np.broadcast_to(scales, count).reshape(count, 1, 1),
        degrees=np.concatenate(degrees)[ties.argmax(1)],
        given="labels",
        notes=tuple(note for note in fit.notes if note.kind != "strays"),
        converged=fit.converged and all(part.converged for part in parts),
    )
    for k, part in enumerate(parts):
        where, seen = (
            ("the data", rows.y) if len(parts) < count else (f"group {k}", rows.y[labels == k])
        )
        if part.separated and not (mixture.form.never and not seen.any()):
            fit = fit.noting(_on_separation(where, seen, family))
    return fit


def _covariance(part: GLM, family: type[Family], uneven: bool) -> np.ndarray:
    """For a spread that the family lacks, each error is the larger of two.

    The sandwich's holds for any spread, but is too small in a sample that lacks its rare large
    values. Quasi-likelihood's is steady, but takes the spread to be a multiple of the family's.
    """
    if not uneven or part.separated:
        return part.covariance
    quasi = part.covariance * (part.scale if family.discrete else 1.0)
    widening = np.sqrt(np.maximum(part.sandwich.diagonal() / (quasi.diagonal() + 1e-300), 1.0))
    return quasi * np.outer(widening, widening)


def _on_separation(where: str, y: np.ndarray, family: type[Family]) -> Message:
    if family is Binomial:
        why = "the covariates separate the classes perfectly" if np.ptp(y) else "y has one class"
    else:
        why = "the covariates single out some zero counts" if y.any() else "all counts are zero"
    text = (
        "In {where}, {why}, so the likelihood has no maximum. The coefficients are Firth's finite "
        "ones; do not trust their size. Fewer groups or covariates may help."
    )
    return message("separated", text, where=where, why=why)


def on_restating(fit: Fit, rows: Rows) -> Notes:
    """One yes or no a row says little about its group, so fusion tends to sort by the outcome."""
    y, count = rows.y[:, 0], len(fit.theta)
    if count == 1 or fit.family != Binomial.name or not rows.is_binary:
        return ()
    standard = fit.standard(rows)
    eta = standard.design @ fit_glm(standard.design, standard, Binomial).coef
    pooled = special.expit(eta + (0 if standard.offset is None else standard.offset[:, 0]))
    # The shares know X and the structure but not y, so they cannot have copied it.
    blind, grouped = (
        fit.fitted(rows, m)[:, 0] for m in (fit.shares(rows), np.eye(count)[fit.labels])
    )
    errors = np.square(y - [pooled, blind, grouped]) @ rows.weight
    text = (
        "The groups merely restate the binary outcome: they sort the rows by "
        "<the response|y, given X>. They are no evidence of subgroups. "
        "<Give a structure|Pass a structural variable>, or leave <n_groups> out."
    )
    return (message("restated", text),) * bool(errors[2] < errors[:2].min() / 2)


def likely_exposure(fit: Fit, rows: Rows, family: type[Family]) -> str | None:
    """A covariate that, taken as an exposure, removes most of the counts' extra spread."""
    if family not in (Poisson, NegativeBinomial) or rows.offset is not None or not rows.names:
        return None
    rows = rows.with_columns(fit.columns).take(slice(None, None, 1 + rows.n // MANY_ROWS))
    design = Scaling.of_columns(rows).standardise(rows).design
    spreads = {None: fit_glm(design, rows, Poisson).scale / 2} | {
        name: fit_glm(
            np.delete(design, c + 1, 1), rows.but(offset=np.log(x)[:, None]), Poisson
        ).scale
        for c, (name, x) in enumerate(zip(rows.names, rows.covariates.T, strict=True))
        if x.min() > 0
    }
    return min(spreads, key=spreads.__getitem__)
