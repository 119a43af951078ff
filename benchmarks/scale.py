"""Time, peak memory and accuracy of each route, from a thousand rows to a million.

    python benchmarks/scale.py [WORD ...]

With words, only the lines whose names contain one. Each line has a process of its own.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from common import in_new_process, peak_gigabytes, print_machine, print_table, seconds
from sklearn.base import clone
from sklearn.metrics import rand_score

from fusiontorch import HSA, FusionClustering, SubgroupRegressor, datasets

SIZES = (10**3, 10**4, 10**5, 10**6)
PUBLISHED = {"criterion": "mbic", "refine": False}


class Line(NamedTuple):
    """An estimator on a design, up to the size that takes a few minutes."""

    simulate: Callable[..., datasets.Simulation]
    model: Any
    largest: int = 10**6


def schuberg(route: str) -> FusionClustering:
    """The published estimator, which is given the number of clusters."""
    return FusionClustering(n_clusters=5, route=route, **PUBLISHED)


EQUAL, TWO_RESPONSES = partial(datasets.equal_groups, n_groups=3), datasets.two_responses
ROUND = partial(datasets.round_clusters, setting=5)
PLANES = partial(datasets.two_planes, family="poisson")
LINES = {
    "Equal groups, default": Line(EQUAL, SubgroupRegressor()),
    "Equal groups, all pairs": Line(EQUAL, SubgroupRegressor(route="all pairs"), 10**4),
    "Equal groups, published, all pairs": Line(
        EQUAL, SubgroupRegressor(route="all pairs", **PUBLISHED), 10**5
    ),
    "Two responses, default": Line(TWO_RESPONSES, SubgroupRegressor()),
    "Round clusters, default": Line(ROUND, FusionClustering()),
    "Round clusters, neighbours": Line(ROUND, FusionClustering(route="neighbours"), 10**4),
    "Round clusters, published, all pairs": Line(ROUND, schuberg("all pairs"), 10**3),
    "Round clusters, published, neighbours": Line(ROUND, schuberg("neighbours"), 10**4),
    "Round clusters, published, stratified": Line(ROUND, schuberg("stratified")),
    "Round clusters, published, divided": Line(ROUND, schuberg("divided"), 10**5),
    "Two planes, Poisson, default": Line(PLANES, HSA("poisson")),
}


def cells(line: Line) -> list[str]:
    """At each size in turn: the seconds, the peak so far, the Rand index and the Bayes rule's."""
    warnings.simplefilter("ignore")
    clone(line.model).fit(*line.simulate(600, random_state=1)[:2])  # loads the kernels
    return [cell(line, n) if n <= line.largest else "" for n in SIZES]


def cell(line: Line, n: int) -> str:
    """One measurement."""
    data, model = line.simulate(n, random_state=0), clone(line.model)
    taken = seconds(lambda: model.fit(data.X, data.y))
    rand, bayes = (rand_score(data.labels, found) for found in (model.labels_, data.bayes_labels))
    text = f"{taken:.1f} s, {peak_gigabytes():.1f} GB, {rand:.3f} ({bayes:.3f})"
    print(model, n, text, file=sys.stderr)
    return text


if __name__ == "__main__":
    print_machine()
    names = [name for name in LINES if any(word in name for word in sys.argv[1:] or [""])]
    rows = [[name, *in_new_process(cells, LINES[name])[0]] for name in names]
    print_table(["Design, estimator, route", *(f"n = {n:,}" for n in SIZES)], rows)
