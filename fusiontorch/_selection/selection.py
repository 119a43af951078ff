"""The whole route from a table to subgroups: starts, paths, refinement and the criterion."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from sklearn.metrics import rand_score

from fusiontorch import losses, penalties
from fusiontorch._path import Path
from fusiontorch._problem import Problem
from fusiontorch._selection import inference, search
from fusiontorch._selection.criteria import modified_bic
from fusiontorch._selection.mixture import Mixture, refine
from fusiontorch._selection.sample import Sample
from fusiontorch._selection.seeds import nearest_centres
from fusiontorch._selection.starts import starting_slopes
from fusiontorch._solution import Solution
from fusiontorch._solver import Solver
from fusiontorch.splitting import unfused

_SEEDING = {"tol": 1e-3, "n_lams": 30}  # partitions that will be refined need no last digits
_REPORTING = {"tol": None, "n_lams": 100}


@dataclass(frozen=True)
class Settings:
    """The estimator's arguments, checked."""

    loss: losses.Loss
    penalty: penalties.Penalty
    n_groups: int | None
    criterion: str
    refine: bool
    mbic_constant: float
    device: torch.device


@dataclass(frozen=True)
class Selection:
    """The chosen model, in standard units and with its groups in increasing order."""

    mixture: Mixture
    draws: np.ndarray  # of its flat parameters
    labels: np.ndarray  # in the sample's order
    path: Path
    covariance: np.ndarray | None = None  # of `inference.coefficients`
    remark: str = ""
    converged: bool = True
    strays: int = 0  # rows that were labelled but left out of the estimates


def select(sample: Sample, settings: Settings, rng: np.random.RandomState) -> Selection:
    """Find the subgroups."""
    published = settings.criterion == "mbic" and not settings.refine
    pooled = [np.zeros(sample.x.shape[1])]
    starts = pooled if published else starting_slopes(sample, rng)
    paths = [_path_from(sample, settings, slopes) for slopes in starts]
    if published:
        return _published(sample, settings, paths[0])

    tidy = sample.for_search()
    candidates = search.refined_candidates(sample, tidy, paths, settings.n_groups)
    filled = [candidate for candidate in candidates if _has_distinct_groups(candidate)]
    if not filled:
        chosen = _forced(sample, settings, candidates[0])
    elif settings.criterion == "mbic":
        best = min(filled, key=lambda c: _mixture_mbic(tidy, settings, c.mixture))
        chosen = _refined(sample, best, rng)
    else:
        best, remark = (filled[0], "") if settings.n_groups else search.choose(tidy, candidates)
        chosen = replace(_refined(sample, best, rng), remark=remark)
    if settings.refine:
        return chosen
    solutions = _eligible(sample, settings, chosen.path)
    closest = max(solutions, key=lambda s: rand_score(chosen.labels, s.labels.numpy(force=True)))
    return _unrefined(sample, closest, chosen.path)


def _path_from(sample: Sample, settings: Settings, slopes: np.ndarray) -> Path:
    problem = Problem(*sample.tensors(settings.device), loss=settings.loss, fusion=settings.penalty)
    start = unfused(problem, torch.from_numpy(slopes)[:, None].to(settings.device))
    tol, n_lams = (_SEEDING if settings.refine else _REPORTING).values()
    return Solver(tol=tol).path(problem, n_lams=n_lams, start=start)  # type: ignore[arg-type]


def _refined(sample: Sample, best: search.Candidate, rng: np.random.RandomState) -> Selection:
    core = sample.without_strays()
    mixture = refine(core, best.mixture.ordered(), precise=True).ordered()
    # A group that barely holds a row can lose it to the averaging, or to the last digits.
    for model, draws in (
        (mixture, inference.posterior_draws(core, mixture, rng)),
        (mixture, mixture.parameters.flat()[None]),
        (best.mixture.ordered(), best.mixture.ordered().parameters.flat()[None]),
    ):
        labels = inference.memberships(model, draws, sample.x, sample.y).argmax(1)
        if len(np.unique(labels)) == model.n_groups:
            break
    covariance = inference.covariance(core, model, draws)
    return Selection(
        model,
        draws,
        labels,
        best.path,
        covariance,
        converged=mixture.converged,
        strays=sample.n - core.n,
    )


def _has_distinct_groups(candidate: search.Candidate) -> bool:
    mixture = candidate.mixture
    gaps = np.diff(np.sort(mixture.parameters.centres))
    return bool(candidate.smallest and (gaps > 0.5 * mixture.scales.min()).all())


def _forced(sample: Sample, settings: Settings, best: search.Candidate) -> Selection:
    """The requested number of groups, when the likelihood leaves some empty or coinciding."""
    assert settings.n_groups is not None
    mixture = nearest_centres(sample, best.mixture.parameters.slopes, settings.n_groups)
    labels = mixture.posterior(sample.x, sample.y).argmax(1)
    remark = (
        f"the data do not support {settings.n_groups} groups; these are slices of the residuals"
    )
    return Selection(mixture, mixture.parameters.flat()[None], labels, best.path, remark=remark)


def _published(sample: Sample, settings: Settings, path: Path) -> Selection:
    def score(solution: Solution) -> float:
        theta, beta = (t.numpy(force=True).ravel() for t in (solution.theta, solution.beta))
        fitted = theta + sample.x @ beta
        return modified_bic(
            sample, settings.loss, fitted, solution.n_groups, settings.mbic_constant
        )

    return _unrefined(sample, min(_eligible(sample, settings, path), key=score), path)


def _mixture_mbic(sample: Sample, settings: Settings, mixture: Mixture) -> float:
    labels = mixture.posterior(sample.x, sample.y).argmax(1)
    fitted = mixture.medians()[labels] + sample.x @ mixture.parameters.slopes
    return modified_bic(sample, settings.loss, fitted, mixture.n_groups, settings.mbic_constant)


def _eligible(sample: Sample, settings: Settings, path: Path) -> list[Solution]:
    if settings.n_groups is None:
        # With a group for nearly every row the loss vanishes, so the papers stop at √n.
        most = max(math.isqrt(sample.n), int(path.n_groups.min()))
        return [solution for solution in path if solution.n_groups <= most]
    solutions = [solution for solution in path if solution.n_groups == settings.n_groups]
    if not solutions:
        counts = sorted(set(path.n_groups.tolist()), key=lambda k: abs(k - settings.n_groups))
        raise ValueError(
            f"No solution on the path has n_groups={settings.n_groups}; the nearest have "
            f"{sorted(counts[:3])}. Use one of those, or refine=True."
        )
    return solutions


def _unrefined(sample: Sample, solution: Solution, path: Path) -> Selection:
    theta, slopes = (t.numpy(force=True).ravel() for t in (solution.theta, solution.beta))
    centres, labels, sizes = np.unique(theta, return_inverse=True, return_counts=True)
    mixture = Mixture.around(sample, slopes, centres, sizes)
    return Selection(mixture, mixture.parameters.flat()[None], labels, path)
