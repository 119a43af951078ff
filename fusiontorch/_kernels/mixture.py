"""The likelihood of a mixture of parallel regressions with two-piece t noise."""

import math
from typing import NamedTuple

import numpy as np

from fusiontorch._kernels.jit import compiled, vectorised


class Model(NamedTuple):
    """What the likelihood needs besides the parameters."""

    y: np.ndarray  # (n,)
    counts: np.ndarray  # (n,): the rows' weights
    x: np.ndarray  # (n, p)
    gating: np.ndarray  # (n, g): the covariates of the shares
    spreading: np.ndarray  # (n, h): the covariates of the scale
    ridge: np.ndarray  # the precision of a normal prior on each parameter
    pseudo_rows: float  # that a Dirichlet prior adds to each group
    posterior: np.ndarray  # (n, K), filled by each evaluation


@compiled
def _log_t_constant(tail: float) -> float:
    half = 0.5 / tail
    return math.lgamma(half + 0.5) - math.lgamma(half) - 0.5 * math.log(2 * math.pi * half)


@compiled
def _normalise(logs: np.ndarray, out: np.ndarray) -> float:
    """Fill `out` with the softmax of `logs`, and return their log-sum-exp."""
    top, mass = logs[0], 0.0
    for k in range(1, len(logs)):
        top = max(top, logs[k])
    for k in range(len(logs)):
        out[k] = math.exp(logs[k] - top) if logs[k] < top else 1.0
        mass += out[k]
    for k in range(len(logs)):
        out[k] /= mass
    return top + math.log(mass) if mass > 1 else top


@vectorised
def add_outer(matrix: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """matrix += factor·vector·vectorᵀ."""
    for a in range(len(vector)):
        scaled = factor * vector[a]
        for b in range(len(vector)):
            matrix[a, b] += scaled * vector[b]


@compiled
def log_likelihood(
    model: Model, parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray
) -> float:
    """The log-likelihood with its prior, at the fields of `Parameters` laid end to end.

    Fills `gradient` and, unless it is empty, `information` with the outer product of the scores.
    """
    y, counts, x, gating, spreading, ridge, pseudo_rows, posterior = model
    (n, p), g, h, count = x.shape, gating.shape[1], spreading.shape[1], posterior.shape[1]
    at_centres, at_scale, at_spreads = p, p + count, p + count + 1
    at_odds, at_gate, at_trend = p + 2 * count + 1, p + 3 * count + 1, len(parameters) - 2 - h
    tail, skew = parameters[-2], parameters[-1]
    power, right, left = (1 + 1 / tail) / 2, math.exp(-skew), math.exp(skew)
    on_tail = (_log_t_constant(tail + 1e-4) - _log_t_constant(tail - 1e-4)) / 2e-4
    on_skew = -math.tanh(skew)
    precision, prior, shares = np.empty(count), np.empty(count), np.empty(count)
    gains, units, logs = np.empty(count), np.empty(count), np.empty(count)
    joint, weights, score = np.empty(count), np.empty(count), np.empty(len(parameters))
    for k in range(count):
        precision[k] = math.exp(-parameters[at_scale] - parameters[at_spreads + k])
    total, constant = 0.0, _log_t_constant(tail) - parameters[at_scale] - math.log(math.cosh(skew))
    information.fill(0)
    for a in range(len(parameters)):
        gradient[a] = -ridge[a] * parameters[a]
        total += 0.5 * gradient[a] * parameters[a]

    normaliser = _normalise(parameters[at_odds:at_gate], shares)
    for k in range(count):
        prior[k] = parameters[at_odds + k]
        total += pseudo_rows * (prior[k] - normaliser)
        gradient[at_odds + k] += pseudo_rows * (1 - count * shares[k])

    for i in range(n):
        if g:
            for k in range(count):
                prior[k] = parameters[at_odds + k]
                for c in range(g):
                    prior[k] += parameters[at_gate + k * g + c] * gating[i, c]
            normaliser = _normalise(prior, shares)
        residual, trend = y[i], 0.0
        for c in range(p):
            residual -= x[i, c] * parameters[c]
        for c in range(h):
            trend += spreading[i, c] * parameters[at_trend + c]
        narrowing, steepness = 1.0, 0.0
        if h:  # the scale is linear in x where it is large, and stays positive
            narrowing = math.log(2) / (max(trend, 0) + math.log1p(math.exp(-abs(max(trend, -30)))))
            steepness = narrowing / math.log(2) / (1 + math.exp(-max(trend, -30)))
        for k in range(count):
            gap = residual - parameters[at_centres + k]
            gains[k] = precision[k] * narrowing * (right if gap > 0 else left)
            units[k] = gap * gains[k]
            logs[k] = math.log(1 + tail * units[k] ** 2)
            joint[k] = prior[k] - parameters[at_spreads + k] - power * logs[k]
        density = _normalise(joint, weights) - normaliser + (math.log(narrowing) if h else 0.0)
        total += counts[i] * (constant + density)

        on_location = on_scale = 0.0
        score[-2], score[-1] = on_tail, on_skew
        for k in range(count):
            posterior[i, k] = weight = weights[k]
            pull = weight * (1 + tail) * units[k] / (1 + tail * units[k] ** 2)
            stretch = pull * units[k]
            score[at_centres + k] = pull * gains[k]
            score[at_spreads + k] = stretch - weight
            score[at_odds + k] = weight - shares[k]
            for c in range(g):
                score[at_gate + k * g + c] = (weight - shares[k]) * gating[i, c]
            score[-2] += (weight * logs[k] / tail - stretch) * (0.5 / tail)
            score[-1] += stretch if units[k] > 0 else -stretch
            on_location += pull * gains[k]
            on_scale += stretch - weight
        score[at_scale] = on_scale
        for c in range(p):
            score[c] = on_location * x[i, c]
        for c in range(h):
            score[at_trend + c] = on_scale * steepness * spreading[i, c]
        for a in range(len(score)):
            gradient[a] += counts[i] * score[a]
        if len(information):
            add_outer(information, counts[i], score)
    return total
