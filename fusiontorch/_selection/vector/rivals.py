"""One-group explanations that the mixture cannot express, and would mistake for subgroups."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from fusiontorch._selection.curves import bends
from fusiontorch._selection.vector.mixture import Mixture, refine
from fusiontorch._selection.vector.search import Candidate

_POWERS = (0.7, 1.0, 2.0, 4.0, 16.0)
_MODES = np.r_[0.0, 0.01, 0.03, np.linspace(0.05, 0.95, 13), 0.97, 0.99, 1.0]  # quantiles


def better_explanation(grouped: Candidate, single: Candidate) -> str | None:
    """What one group needs to beat the groups, if anything does."""
    if _shaped_noise_bic(single) < grouped.bic:
        return "skewed or flat-topped noise"
    if _fanning_noise_bic(single) < grouped.bic:
        return "noise whose spread changes with X"
    return "a smooth curve in X" if _curve_explains(grouped, single) else None


def _fanning_noise_bic(single: Candidate) -> float:
    """The noise's scale follows the one covariate that explains most of the residuals' sizes."""
    table, rows, best = single.table, single.table.rows, math.inf
    n, sizes = rows.weight.sum(), np.sqrt(single.mixture.expect(rows).squares[0].sum(1))
    logs = np.log(sizes + 0.3 * sizes.mean() + 1e-100)
    designs = [np.column_stack([x**0, x, np.sqrt(np.abs(x))]) for x in rows.covariates.T]
    trends = [design @ np.linalg.lstsq(design, logs)[0] - logs.mean() for design in designs]
    if not trends:
        return best
    for stretch in (1.0, 1.5):  # the offset inside the logarithm flattens the trend
        scales = np.exp(stretch * max(trends, key=np.var))[:, None]
        even = replace(
            table, rows=rows._replace(y=rows.y / scales, x=rows.x / scales, z=rows.z / scales)
        )
        jacobian = 2 * rows.y.shape[1] * (rows.weight @ np.log(scales[:, 0]))
        best = min(best, Candidate(even, refine(even, single.mixture)).bic + jacobian)
    return best + 2 * math.log(n * len(trends))


def _shaped_noise_bic(single: Candidate) -> float:
    """Each response has its own one-peaked law, and a normal copula joins them if that pays."""
    rows, mixture = single.table.rows, single.mixture
    n, q = rows.weight.sum(), rows.y.shape[1]
    fits = [_best_margin(column, rows.weight) for column in mixture.residuals(rows)[0].T]
    coefficients = mixture.theta.size + mixture.beta.size
    score = sum(cost for cost, _ in fits) + coefficients * math.log(n)
    if not 1 < q <= n / 4:
        return score
    normal = special.ndtri(np.column_stack([cdf for _, cdf in fits]).clip(0.5 / n, 1 - 0.5 / n))
    correlation = np.corrcoef(normal.T) + np.eye(q) / n
    return score + min(0.0, n * np.linalg.slogdet(correlation)[1] + q * (q - 1) / 2 * math.log(n))


def _best_margin(values: np.ndarray, weight: np.ndarray) -> tuple[float, np.ndarray]:
    """The criterion and the CDF of the best density exp(−|r/s|^m), with an s for either side."""
    n, gaps = weight.sum(), values - np.quantile(values, _MODES)[:, None]
    gaps /= (unit := np.ptp(values) + 1e-6)
    best, cdf = math.inf, gaps[0]
    for power in _POWERS:
        sizes = np.abs(gaps) ** power
        sides = np.array([(sizes * (gaps < 0)) @ weight, (sizes * (gaps > 0)) @ weight]) + 1e-200
        roots = (power * sides / n) ** (1 / (power + 1))
        scales = roots * roots.sum(0) ** (1 / power)  # (2, modes), by maximum likelihood
        k = scales.sum(0).argmin()
        (left, right), gap = scales[:, k], gaps[k]
        cost = math.log(unit * (left + right) + 1e-6) + math.lgamma(1 + 1 / power) + 1 / power
        if (cost := 2 * n * cost + 3 * math.log(n)) < best:
            side = np.where(gap < 0, -left, right)
            inner = special.gammainc(1 / power, np.abs(gap / side) ** power)
            best, cdf = cost, (left + side * inner) / (left + right)
    return best, cdf


def _curve_explains(grouped: Candidate, single: Candidate) -> bool:
    """Whether one group on a smooth curve beats the groups, with or without that curve."""
    table, rows = grouped.table, grouped.table.rows
    for terms in bends(rows.covariates, rows.y):
        curved = replace(table, rows=rows._replace(x=np.column_stack([rows.x, terms])))
        scores = []
        for mixture in (single.mixture, grouped.mixture):
            shape = "shared" if mixture.form.shape == "own" else mixture.form.shape
            members = mixture.expect(rows).memberships
            seed = Mixture.around(curved, members, mixture.form._replace(shape=shape))
            scores.append(Candidate(curved, refine(curved, seed)).bic)
        if scores[0] < min(grouped.bic, scores[1]):
            return True
    return False
