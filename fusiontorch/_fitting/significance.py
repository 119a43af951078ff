"""A parametric bootstrap test of groups against the best model with one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm.auto import tqdm

from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table
from fusiontorch._fitting.fit import Fit
from fusiontorch._fitting.searching import scope_for, table_for
from fusiontorch._fitting.units import with_real_units
from fusiontorch._mixture import guards
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.curves import bends
from fusiontorch._mixture.families import SkewedT
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.search import Scope, Search
from fusiontorch._proposals.joint import joint_partitions
from fusiontorch._proposals.routes import Subset
from fusiontorch._proposals.settings import Settings
from fusiontorch._support.threads import limited_threads
from fusiontorch._tuning import FEW_ROWS, HANDFUL, MANY_ROWS, NOTABLE


@dataclass(frozen=True, repr=False, eq=False)
class GroupTest:
    """The result of `test_groups`.

    Attributes:
        pvalue: the chance of so clear a gain from groups, if there is really one group.
        statistic: that gain, in the criterion. It is −∞ if the data thin out between no groups.
            If there is no gain, the p-value is 1.
        resampled: the gain in each sample that was drawn from the one-group model.
        null_model: that model, in words.
    """

    pvalue: float
    statistic: float
    resampled: np.ndarray
    null_model: str

    def __repr__(self) -> str:
        drawn = len(self.resampled)
        basis = f"from {drawn} resamples" if drawn else "since no groups beat it"
        return f"Test of groups against {self.null_model}: p = {self.pvalue:.3g}, {basis}"


def bootstrap_test(
    rows: Rows,
    settings: Settings,
    fit: Fit,
    n_resamples: int,
    n_jobs: int | None,
    rng: np.random.RandomState,
    progress: bool | None,
) -> GroupTest:
    """The samples stop at the tenth that gains as much as the data (Besag and Clifford, 1991).

    They also stop halfway if none has gained half as much, since more could hardly matter.
    """
    rows, settings = with_real_units(rows.take(rows.weight > 0), settings)
    settings = replace(settings, threshold=False, n_groups=None, smooth=rows.unit is not None)
    whole = table_for(rows.with_columns(fit.columns), settings)
    if whole.rows.unit is None:
        table = Subset.sampled(whole, MANY_ROWS, rng).table.for_search()
    else:
        table = whole.some_units(max(FEW_ROWS, MANY_ROWS * whole.rows.n_units // whole.n))[0]
    table, null, words = _best_single(table, scope_for(table, settings), rng)
    gain = partial(_gain, null=null, fitted=fit.model.mixture.form)
    statistic, drawn = gain(table, rng), list[float]()
    if statistic <= 0:
        return GroupTest(1.0, statistic, np.empty(0), words)
    results = _resampled(table, null, gain, rng.randint(2**31, size=n_resamples), n_jobs)
    hidden = None if progress is None else not progress
    for result in tqdm(results, "Resamples", n_resamples, leave=False, disable=hidden):
        drawn.append(result)
        if (as_large := sum(value >= statistic for value in drawn)) == HANDFUL:
            return GroupTest(as_large / len(drawn), statistic, np.array(drawn), words)
        if len(drawn) >= max(99, n_resamples // 2) and max(*drawn, 0) < statistic / 2:
            break
    return GroupTest((as_large + 1) / (len(drawn) + 1), statistic, np.array(drawn), words)


def _best_single(
    table: Table, scope: Scope, rng: np.random.RandomState
) -> tuple[Table, Mixture, str]:
    """With any curve that pays, whose columns are then in the table."""
    search = Search(table, replace(scope, most=1), rng)
    search.explore()
    best, words = search.best(1), "one group"
    for curve in bends(table, search.pooled):
        if (bent := guards.curved(search, curve)).score < best.score:
            best, words = bent, f"one group on a curve in {' and '.join(curve.names)}"
    words += " with random effects" * (best.form.n_effects > best.form.fixed)
    return best.table, best.mixture, words + ", whose spread follows X" * bool(best.form.spreading)


def _gain(table: Table, rng: np.random.RandomState, null: Mixture, fitted: Form) -> float:
    """How far distinct groups beat one, in a short search with the fitted model's freedoms."""
    most = max(2, fitted.n_groups)
    scope = Scope((null.form.family,), common_intercept=fitted.common_intercept, most=most)
    search = Search(table, scope, rng, null)
    if null.form.factors > fitted.factors:  # the groups stand in the place of random slopes
        plain = null.recast(null.form.but(factors=fitted.factors))
        search.pooled = Candidate(table, plain).expect()
    if fitted.gating and table.rows.unit is None:
        search.add_partitions(joint_partitions(table, rng))
    if most > 2:
        search.add_partitions([search.moves.slices(search.pooled, most)])
    for count in range(1, most):
        search.grow(search.best(count).expect())
    if fitted.own_scales and (best := search.best(most)).n_groups > 1:
        search.add([best.mixture.recast(best.form.but(own_scales=True))])
    if (grouped := next((c for c in search.grouped() if c.n_groups > 1), None)) is None:
        return -np.inf
    # Skewed t noise only comes near a real skew, and groups would gain from what it misses.
    shaped = guards.shape_rival(search, grouped) - NOTABLE * (null.form.family is SkewedT)
    return min(search.best(1).score, shaped) - grouped.standing


def _resampled(
    table: Table, null: Mixture, gain: partial[float], seeds: np.ndarray, n_jobs: int | None
) -> Iterator[float]:
    """In the order of the seeds, so the answer is the same on any number of workers."""
    workers = effective_n_jobs(n_jobs)
    batch = 1 if workers == 1 else HANDFUL * workers
    with Parallel(n_jobs) as parallel:
        for some in np.split(seeds, range(batch, len(seeds), batch)):
            yield from parallel(delayed(_one_resample)(table, null, gain, seed) for seed in some)


def _one_resample(table: Table, null: Mixture, gain: partial[float], seed: int) -> float:
    rng = np.random.RandomState(seed)
    with limited_threads():
        return gain(table.but(y=null.draw(table.rows, rng)), rng)
