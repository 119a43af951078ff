"""Whether intervals cover, tests keep their level, and awkward responses get the right groups.

    python benchmarks/inference.py [--replicates 200] [--only WORD] [coverage test counts flexmix]

The last part runs the R package flexmix, if it is installed.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import peers
from common import median_seconds, parser_of_parts, print_table, r_has, verdict, with_error
from joblib import Parallel, delayed
from scipy import special
from sklearn.metrics import rand_score

from fusiontorch import HSA, SubgroupRegressor, datasets

SLOPE = 0.4
Rng = np.random.Generator


def respond(law: str, eta: np.ndarray, rng: Rng) -> tuple[Callable[..., Any], np.ndarray, dict]:
    """An estimator, responses around η, and the further arguments of `fit`."""
    n, glm = len(eta), partial(HSA, varying=None)
    trials, latent = rng.integers(10, 30, n), eta + 0.3 * rng.standard_t(6, n)
    rates, ends = np.exp(eta) * rng.gamma(4, 1 / 4, n), eta.mean() + rng.normal(0.5, 0.8, n)
    chances = rng.beta(15 * special.expit(eta), 15 * special.expit(-eta))
    return {
        "t": (SubgroupRegressor, latent, {}),
        "gaussian": (partial(glm, "gaussian"), rng.normal(eta, 0.3), {}),
        "gamma": (partial(glm, "gamma"), rng.gamma(10, np.exp(eta) / 10), {}),
        "poisson": (partial(glm, "poisson"), rng.poisson(np.exp(eta)), {}),
        "poisson, extra spread": (partial(glm, "poisson"), rng.poisson(rates), {}),
        "negative binomial": (partial(glm, "negative_binomial"), rng.poisson(rates), {}),
        "binomial": (
            partial(glm, "binomial"),
            rng.binomial(trials, special.expit(eta)),
            {"trials": trials},
        ),
        "binomial, extra spread": (
            partial(glm, "binomial"),
            rng.binomial(trials, chances),
            {"trials": trials},
        ),
        "t, floor": (SubgroupRegressor, np.maximum(latent, eta.mean() - 0.5), {}),
        "t, censored": (SubgroupRegressor, np.minimum(latent, ends), {"censored": latent > ends}),
    }[law]


# Each law's intercepts. The Bayes rule misplaces 5 to 20% of two groups' rows.
COVERAGE = {
    "t": [[0, 1]],
    "gaussian": [[0, 0.9]],
    "gamma": [[0, 1]],
    "poisson": [[1, 1.9]],
    "poisson, extra spread": [[2], [1, 2.8]],
    "negative binomial": [[2], [1, 2.8]],
    "binomial": [[-0.6, 0.6]],
    "binomial, extra spread": [[0], [-1, 1]],
    "t, floor": [[0], [0, 1.2]],
    "t, censored": [[0], [0, 1.2]],
}


def covers(law: str, levels: list[float], seed: int, n: int = 300) -> np.ndarray:
    """Whether each intercept's interval, and then the slope's, holds its true value."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 1))
    estimator, y, extras = respond(law, rng.choice(levels, n) + SLOPE * x[:, 0], rng)
    table = estimator(n_groups=len(levels)).fit(x, y, **extras).summary().coefficients
    low, high = table.reindex(columns=["[0.025", "0.975]"]).to_numpy().T
    return (low < [*levels, SLOPE]) & (high > [*levels, SLOPE])


def rejects(noise: str, n: int, seed: int) -> bool:
    """Whether `test_groups` is significant at 5%, where there is one group."""
    x, y, *_ = datasets.one_group(n, 2, noise=noise.replace("counts", "normal"), random_state=seed)
    model = SubgroupRegressor()
    if noise == "counts":
        rng, model = np.random.default_rng(seed + 1), HSA("poisson", varying=None)
        y = rng.poisson(np.exp(1.5 + SLOPE * x[:, 0]) * rng.gamma(5, 1 / 5, n))
    return model.fit(x, y).test_groups(x, y, progress=False).pvalue <= 0.05


def at_limit(count: int, share: float, seed: int, n: int = 400) -> bool:
    """Whether the number of groups is right, with that share of the rows at a limit."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 1))
    y = 5 * rng.integers(count, size=n) + 3 * x[:, 0] + rng.normal(size=n)
    y = (-1) ** seed * np.minimum(y, np.quantile(y, 1 - share))
    return SubgroupRegressor().fit(x, y).n_groups_ == count


def omitting(family: str, omitted: str, seed: int, n: int = 300) -> bool:
    """Whether a GLM that lacks a curve or an exposure gives one group, and a note on why."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 1))
    lacking = -0.3 * x[:, 0] ** 2 if omitted == "curve" else np.log(rng.uniform(0.1, 2, n))
    _, y, extras = respond(family, 2 * (family == "poisson") + SLOPE * x[:, 0] + lacking, rng)
    model = HSA(family).fit(x, y, **extras)
    return model.n_groups_ == 1 and len(model.summary().notes) > 1


def finds_rare(seed: int, n: int = 400) -> bool:
    """Whether 2% of the rows, 7 standard deviations away, are the second of two groups."""
    rng, rare = np.random.default_rng(seed), np.arange(n) < 0.02 * n
    x = rng.normal(size=(n, 1))
    model = SubgroupRegressor().fit(x, x[:, 0] + 7 * rare + rng.normal(size=n))
    return model.n_groups_ == 2 and model.labels_[rare].mean() > 0.7


def quietly(task: Callable[[int], Any], seed: int) -> Any:
    """The results are judged, and not the warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return task(seed)


def runs(
    tasks: dict[str, Callable[[int], Any]], options: argparse.Namespace
) -> Iterator[tuple[str, np.ndarray]]:
    """Each chosen task's results for the seeds 0, 1, 2, …"""
    for name, task in tasks.items():
        if options.only in name:
            seeds = range(options.replicates)
            yield (
                name,
                np.array(Parallel(-1)(delayed(quietly)(task, seed) for seed in seeds), float),
            )


def print_coverage(options: argparse.Namespace) -> None:
    """The number of groups is given, as the intervals assume."""
    tasks = {
        f"{law}, K {len(k)}": partial(covers, law, k)
        for law, cases in COVERAGE.items()
        for k in cases
    }

    def row(name: str, hits: np.ndarray) -> list[str]:
        parts = hits[:, :-1].mean(1), hits[:, -1]
        return [
            name,
            *map(with_error, parts),
            verdict(all(0.92 <= part.mean() <= 0.98 for part in parts)),
        ]

    print_table(
        ["Response", "Intercepts", "Slope", "Within 0.92 to 0.98"],
        (row(*run) for run in runs(tasks, options)),
    )


def print_test(options: argparse.Namespace) -> None:
    """How often one group is rejected."""
    noises = ("normal", "t3", "exponential", "counts")
    tasks = {
        f"{noise}, n {n}": partial(rejects, noise, n) for noise in noises for n in (50, 100, 400)
    }
    rows = ([name, with_error(r), verdict(r.mean() <= 0.07)] for name, r in runs(tasks, options))
    print_table(["Noise", "Rejected at 5%", "At most 0.07"], rows)


def print_counts(options: argparse.Namespace) -> None:
    """How often the number of groups is right."""
    tasks: dict[str, Callable[[int], Any]] = {
        f"K {count}, {share:.0%} of the rows at a limit": partial(at_limit, count, share)
        for count in (1, 2)
        for share in (0.1, 0.3, 0.5)
    }
    omissions = [
        ("poisson", "curve"),
        ("gamma", "curve"),
        ("binomial", "curve"),
        ("poisson", "exposure"),
    ]
    tasks |= {
        f"K 1, {family}, omitted {what}": partial(omitting, family, what)
        for family, what in omissions
    }
    tasks["K 2, a rare group"] = finds_rare

    def row(name: str, right: np.ndarray) -> list[str]:
        needed = 0.98 if "rare" in name else 0.9
        return [name, with_error(right), f"{needed}: {verdict(right.mean() >= needed)}"]

    print_table(["Design", "Right", "Target"], (row(*run) for run in runs(tasks, options)))


def print_flexmix(_: argparse.Namespace) -> None:
    """Two varying slopes on 5,000 rows. The two take turns."""
    x, y, truth, _ = datasets.two_planes(5000, random_state=0)
    model = SubgroupRegressor(varying="all").fit(x, y)
    theirs, ours = [], []
    for _ in range(3):
        ours += median_seconds(lambda: model.fit(x, y), repeats=1)
        theirs.append(peers.flexmix(x, y, most=4) if r_has("flexmix") else None)
    row = [
        f"{np.median(ours):.2f} s",
        f"{rand_score(truth, model.labels_):.3f}",
        "not installed",
        "",
        "",
    ]
    if theirs[0] is not None:
        taken = np.median([seconds for _, seconds in theirs])
        ratio = f"{taken / np.median(ours):.1f}×, {verdict(taken >= 3 * np.median(ours))}"
        row[2:] = [f"{taken:.2f} s", f"{rand_score(truth, theirs[0][0]):.3f}", ratio]
    print_table(
        ["fusiontorch", "Its Rand index", "flexmix", "Its Rand index", "Speed-up (≥ 3)"], [row]
    )


PARTS = {
    "coverage": print_coverage,
    "test": print_test,
    "counts": print_counts,
    "flexmix": print_flexmix,
}

if __name__ == "__main__":
    parser = parser_of_parts(__doc__, PARTS, replicates=200)
    parser.add_argument("--only", default="", help="a word in the names of the designs to run")
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments)
