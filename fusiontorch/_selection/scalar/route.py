"""From a table to its subgroups: starts, paths, refinement and the criterion."""

from dataclasses import replace

import numpy as np
from scipy import special

from fusiontorch._selection import notes
from fusiontorch._selection.contracts import Selection, Settings
from fusiontorch._selection.mbic import model_mbic
from fusiontorch._selection.partitions import scores_along
from fusiontorch._selection.paths import run_path
from fusiontorch._selection.routes import Subset
from fusiontorch._selection.scalar import inference, search
from fusiontorch._selection.scalar.mixture import Mixture, refine
from fusiontorch._selection.scalar.model import Intercepts
from fusiontorch._selection.scalar.sample import Sample
from fusiontorch._selection.scalar.seeds import nearest_centres
from fusiontorch._selection.scalar.starts import starting_slopes
from fusiontorch._selection.table import Table

_SECOND_LOOK = 8  # times as many rows as the paths saw


def select(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    """Find the subgroups."""
    few = Subset.of(table, settings, rng)
    sample, tidy = Sample.of(few.table), few.table.for_search()
    paths = [run_path(few.table, settings, b[:, None]) for b in starting_slopes(sample, rng)]
    candidates = search.refined_candidates(sample, Sample.of(tidy), paths, settings.n_groups)
    if few.table is not table:
        more = Subset.sampled(table, _SECOND_LOOK * few.table.n, rng).table
        leaders = search.leaders(Sample.of(tidy), candidates, settings.n_groups)
        sample, tidy = Sample.of(more), more.for_search()
        candidates = search.second_look(Sample.of(tidy), leaders, settings.n_groups)

    def score(candidate: search.Candidate) -> float:
        if settings.criterion == "mixture":
            return candidate.bic
        return model_mbic(tidy.rows, settings, Intercepts.at(candidate.mixture))

    filled = sorted(filter(_has_distinct_groups, candidates), key=score)
    if not filled:
        return few.for_all(_forced(table, settings, candidates[0]))
    best, remarks = filled[0], tuple[str, ...]()
    if settings.criterion == "mixture" and not settings.n_groups:
        best, remarks = search.choose(Sample.of(tidy), candidates)
    if settings.n_groups == 1 and search.hides_groups(Sample.of(tidy), best):
        remarks = ("Note: two groups fit better than the one that was asked for.",)
        # Skewed noise would cling to one group's edge, with errors that are far too small.
        best = next(c for c in filled if not c.mixture.skewed)
    if best.n_groups == 1 and best.mixture.skewed and _misses_the_median(sample, best.mixture):
        best = next(c for c in filled if c.n_groups == 1 and not c.mixture.skewed)
    scores = scores_along(best.path, {c.n_groups: score(c) for c in reversed(filled)})
    chosen = _refined(table, best, scores, rng)
    return few.for_all(replace(chosen, notes=(*chosen.notes, *remarks)))


def _refined(
    table: Table, best: search.Candidate, scores: np.ndarray, rng: np.random.RandomState
) -> Selection:
    core = Sample.of(table.without_strays())
    mixture = refine(core, best.mixture.ordered(), precise=True).ordered()
    # A group that barely holds a row can lose it to the averaging, or to the last digits.
    for model in (
        Intercepts(mixture, inference.posterior_draws(core, mixture, rng)),
        Intercepts.at(mixture),
        Intercepts.at(best.mixture.ordered()),
    ):
        labels = model.memberships(table.rows).argmax(1)
        if len(np.unique(labels)) == mixture.n_groups:
            break
    covariance = inference.covariance(core, model.mixture, model.draws)
    strays = notes.on_strays(table.n - core.n)
    return Selection(model, labels, best.path, scores, covariance, strays, mixture.converged)


def _misses_the_median(sample: Sample, mixture: Mixture) -> bool:
    """Skewed noise takes its slopes from the sharp edge, which need not run along the median."""
    above = sample.y - sample.x @ mixture.parameters.slopes > mixture.medians()[0]
    scores = (sample.weight * (above - above.mean()))[:, None] * sample.x
    statistic = scores.sum(0) @ np.linalg.lstsq(scores.T @ scores, scores.sum(0))[0]
    return bool(special.chdtrc(sample.x.shape[1], statistic) < 1e-3)


def _has_distinct_groups(candidate: search.Candidate) -> bool:
    mixture = candidate.mixture
    gaps = np.diff(np.sort(mixture.parameters.centres))
    return bool(candidate.smallest and (gaps > 0.5 * mixture.scales.min()).all())


def _forced(table: Table, settings: Settings, best: search.Candidate) -> Selection:
    """The requested number of groups, when the likelihood leaves some empty or coinciding."""
    assert settings.n_groups is not None
    slopes = best.mixture.parameters.slopes
    model = Intercepts.at(nearest_centres(Sample.of(table), slopes, settings.n_groups))
    labels, scores = model.memberships(table.rows).argmax(1), scores_along(best.path, {})
    return Selection(model, labels, best.path, scores, notes=notes.on_forcing(settings.n_groups))
