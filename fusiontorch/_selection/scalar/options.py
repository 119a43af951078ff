"""Optional features of a mixture, each added only if the criterion prefers it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fusiontorch._selection.scalar.criteria import bic
from fusiontorch._selection.scalar.mixture import Mixture, refine
from fusiontorch._selection.scalar.sample import Sample
from fusiontorch._selection.shares import most_related


def elaborate(sample: Sample, mixture: Mixture) -> list[Mixture]:
    """`mixture`, then ever better versions of it, each with one more feature."""
    chain, score = [mixture], bic(sample, mixture)
    spent: set[str] = set()
    while True:
        fits = {name: refine(sample, seed) for name, seed in _options(sample, chain[-1], spent)}
        scores = {name: bic(sample, fit) for name, fit in fits.items()}
        spent |= {name for name in scores if not scores[name] < score}
        if not set(scores) - spent:
            return chain
        score, best = min((scores[name], name) for name in set(scores) - spent)
        chain.append(fits[best])


def _options(sample: Sample, mixture: Mixture, spent: set[str]) -> Iterator[tuple[str, Mixture]]:
    parameters, several = mixture.parameters, mixture.n_groups > 1
    # Skew and a trend in the scale together would bend each group's median line.
    if "skew" not in spent and not mixture.skewed and not mixture.spreading:
        yield "skew", replace(mixture, skewed=True)
    if "spreads" not in spent and several and not mixture.own_spreads:
        yield "spreads", replace(mixture, own_spreads=True)
    posterior = mixture.posterior(sample.x, sample.y)
    if "gate" not in spent and several:
        column = most_related(
            sample.x, sample.weight, posterior - mixture.shares(sample.x), mixture.gating
        )
        if column is not None:
            seed = mixture.changed(gate=np.pad(parameters.gate, [(0, 0), (0, 1)]))
            yield "gate", replace(seed, gating=(*mixture.gating, column))
    if "trend" not in spent and not mixture.skewed:
        gaps = (sample.y - sample.x @ parameters.slopes)[:, None] - parameters.centres
        trend = np.logaddexp(0, sample.x[:, mixture.spreading] @ parameters.trend) / np.log(2)
        sizes = np.log1p((posterior * np.abs(gaps) / mixture.scales).sum(1) / trend)
        column = most_related(sample.x, sample.weight, sizes[:, None], mixture.spreading)
        if column is not None:
            seed = mixture.changed(trend=np.append(parameters.trend, 0.0))
            yield "trend", replace(seed, spreading=(*mixture.spreading, column))
