"""The criterion of one group whose noise has one peak, but any skew and any flatness.

Each response has a density exp(−|r/s|^m), with its own s on either side. A normal copula joins the
responses if that pays. No family has such noise, which is too rare to be worth a search.
"""

import math
import warnings

import numpy as np
from scipy import special
from sklearn.decomposition import FastICA

from fusiontorch._mixture.criterion import coefficient_charge
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._tuning import FEW_COLUMNS, HANDFUL, NOTABLE

_POWERS = (0.7, 1.0, 2.0, 4.0, 16.0)


def shaped_score(single: Expectation) -> float:
    """`single` is the best fit with one group."""
    rows, q = single.rows, single.form.q
    n, design = rows.weight.sum(), rows.design
    fits = [_best_margin(values, design, rows.weight) for values in single.law.deviation[0]]
    score = sum(cost for cost, _ in fits) + coefficient_charge(single) + NOTABLE
    if not single.form.family.linear:  # the deviations are of log y
        score += 2 * float(rows.weight @ np.log(rows.y[:, 0]))
    if not 1 < q <= n / 4:
        return score
    normal = special.ndtri(np.column_stack([cdf for _, cdf in fits]).clip(0.5 / n, 1 - 0.5 / n))
    correlation = np.corrcoef(normal.T) + np.eye(q) / n
    gain = min(0.0, n * np.linalg.slogdet(correlation)[1] + q * (q - 1) / 2 * math.log(n))
    if rows.are_points and q <= FEW_COLUMNS:
        gain = min(gain, _along_own_axes(rows.y, rows.weight) - sum(cost for cost, _ in fits))
    return score + gain


def _along_own_axes(y: np.ndarray, weight: np.ndarray) -> float:
    """The same cost along the axes that are most nearly independent. A copula has no corners."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:  # a normal cloud has no such axes, and any will do; a flat one has too few
            axes = FastICA(max_iter=2 * HANDFUL, random_state=0).fit(y).components_
        except ValueError:
            return math.inf
    n, q, ones = weight.sum(), len(axes), np.ones((len(y), 1))
    cost = sum(_best_margin(values, ones, weight)[0] for values in axes @ y.T)
    # Some axes suit the outline of any few flat clusters, which gains that much on round tiles.
    return cost - 2 * n * np.linalg.slogdet(axes)[1] + q * (q - 1) * math.log(n) + n / HANDFUL


def unit_shaped_score(single: Expectation, score: float, grouped: Mixture) -> float:
    """The same for units. Only their estimates along the groups' widest gap get the shape.

    `score` is the criterion of `single`, for which those estimates are normal.
    """
    pulls, informations = single.unit_law.own_information(0)
    theta = grouped.parts.theta[int(grouped.form.never) :]
    gaps = (theta[:, None] - theta).reshape(-1, *theta.shape[1:])
    squared = np.einsum("gqa,quab,gqb->gu", gaps, informations, gaps)
    widest, weight = squared.sum(1).argmax(), single.rows.unit_weight
    seen = squared[widest] > 1e-6 * squared[widest].max()
    if seen.sum() < HANDFUL:
        return math.inf
    values = np.einsum("qa,qua->u", gaps[widest], pulls)[seen] / np.sqrt(squared[widest, seen])
    weight, n = weight[seen], weight[seen].sum()
    variance = np.cov(values, aweights=weight, bias=True) + 1e-100
    normal = n * math.log(2 * math.pi * math.e * variance) + math.log(n)
    # Each estimate has its own rows' noise, which blurs any edge.
    along = gaps[widest] @ single.rows.z.T
    sharpest = 2 * math.sqrt((single.law.curvature[0] * along**2).sum() / squared[widest].sum())
    costs = (_margin(values, weight, power)[0] for power in _POWERS if power <= max(sharpest, 2))
    return score + min(costs) - normal + NOTABLE


def _best_margin(
    values: np.ndarray, design: np.ndarray, weight: np.ndarray
) -> tuple[float, np.ndarray]:
    """The criterion of the best such density for some residuals, and its CDF at each."""
    fits = [_margin(values, weight, power) for power in _POWERS]
    for power in (4, 8, 16) if design.shape[1] > 1 else ():
        # Sharp edges pin the slopes, so those are fitted again and pay for their precision.
        values = _refitted(values, design, weight, power)
        gain = (
            power**2
            * math.gamma(2 - 1 / power)
            * math.gamma(3 / power)
            / math.gamma(1 / power) ** 2
        )
        cost, cdf = _margin(values, weight, power)
        fits.append((cost + (design.shape[1] - 1) * math.log(gain), cdf))
    return min(fits, key=lambda fit: fit[0])


def _refitted(values: np.ndarray, design: np.ndarray, weight: np.ndarray, power: int) -> np.ndarray:
    """The residuals after Newton's method on Σ|r|^power."""
    for _ in range(HANDFUL):
        weights = weight * (values / (np.abs(values).max() + 1e-300)) ** (power - 2)
        step = np.linalg.lstsq((weights * design.T) @ design, (weights * values) @ design)[0]
        values = values - design @ step / (power - 1)
    return values


def _margin(values: np.ndarray, weight: np.ndarray, power: float) -> tuple[float, np.ndarray]:
    """The same for one m, with the best of some quantiles for the peak."""
    peaks = np.quantile(values, np.r_[0.0, 0.01, 0.03, np.linspace(0.05, 0.95, 13), 0.97, 0.99, 1])
    n, unit = weight.sum(), np.ptp(values) + 1e-6
    gaps = (values - peaks[:, None]) / unit
    sizes = np.abs(gaps) ** power
    sides = np.array([(sizes * (gaps < 0)) @ weight, (sizes * (gaps > 0)) @ weight]) + 1e-200
    roots = (power * sides / n) ** (1 / (power + 1))
    scales = roots * roots.sum(0) ** (1 / power)  # (2, peaks), by maximum likelihood
    k = scales.sum(0).argmin()
    (left, right), gap = scales[:, k], gaps[k]
    cost = math.log(unit * (left + right) + 1e-6) + math.lgamma(1 + 1 / power) + 1 / power
    side = np.where(gap < 0, -left, right)
    inner = special.gammainc(1 / power, np.abs(gap / side) ** power)
    return 2 * n * cost + 3 * math.log(n), (left + side * inner) / (left + right)
