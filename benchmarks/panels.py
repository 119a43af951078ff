"""Groups of units: accuracy against the Bayes rule, and time against PAGFL and flexmix.

python benchmarks/panels.py [groups smooth binary peers scale] [--replicates N]
"""

from functools import partial
from itertools import product

import numpy as np
import peers
from common import (
    in_new_process,
    median_seconds,
    parser_of_parts,
    print_machine,
    print_table,
    r_has,
    replicated,
    with_error,
)
from sklearn.metrics import rand_score

from fusiontorch import HSA, SubgroupRegressor, datasets, metrics


def fitted(data: datasets.Panel, intercept: str = "fixed") -> SubgroupRegressor:
    """Not told the number of groups."""
    model = SubgroupRegressor(varying="all", intercept=intercept)
    return model.fit(data.X, data.y, units=data.units)


def classified(n_units: int, n_periods: int, seed: int) -> list[float]:
    """The Bayes rule's share of units; then ours and whether K is right, for two intercepts."""
    data = datasets.grouped_panel(n_units, n_periods, random_state=seed)
    results = [metrics.matched_accuracy(data.labels, data.bayes_labels)]
    for model in (fitted(data), fitted(data, "auto")):
        results += [metrics.matched_accuracy(data.labels, model.unit_labels_), model.n_groups_ == 3]
    return results


def print_groups(count: int) -> None:
    """The design of Su, Shi and Phillips."""

    def row(size: tuple[int, int]) -> list[str]:
        bayes, fixed, right, auto, auto_right = replicated(partial(classified, *size), count).T
        ours = [with_error(fixed), with_error(bayes - fixed), f"{right.mean():.0%}"]
        others = [with_error(auto), f"{auto_right.mean():.0%}"]
        return ["{}, {}".format(*size), f"{bayes.mean():.3f}", *ours, *others]

    header = ["Units, periods", "Bayes rule", "Fixed intercepts", "Below the Bayes rule", "Right K"]
    print_table([*header, "Default", "Right K"], map(row, product((100, 200), (15, 25, 50))))


def stays_whole(slopes: str, seed: int) -> list[bool]:
    """With fixed intercepts, and by default."""
    data = datasets.smooth_panel(slopes=slopes, random_state=seed)
    return [fitted(data, intercept).n_groups_ == 1 for intercept in ("fixed", "auto")]


def print_smooth(count: int) -> None:
    """How often units that vary smoothly are one group."""
    rows = (
        [law, *map(with_error, replicated(partial(stays_whole, law), count).T)]
        for law in ("normal", "uniform", "exponential")
    )
    print_table(["Law of the slopes", "Fixed intercepts", "Default"], rows)


def binary(seed: int) -> list[float]:
    """Our Rand index, the Bayes rule's, and whether K is right."""
    data = datasets.binary_panel(random_state=seed)
    model = HSA("logistic").fit(data.X, data.y, units=data.units)
    scores = [rand_score(data.labels, found) for found in (model.unit_labels_, data.bayes_labels)]
    return [*scores, model.n_groups_ == 2]


def print_binary(count: int) -> None:
    """Yes-or-no responses."""
    print_table(["HSA", "Bayes rule", "Right K"], [map(with_error, replicated(binary, count).T)])


def print_peers(_: int) -> None:
    """Five panels of 100 units and 25 periods. The methods take turns."""
    results: dict[str, list[tuple[float, float]]] = {}
    for seed in range(5):
        data = datasets.grouped_panel(random_state=seed)
        x, y = (v - v.reshape(100, 25, *v.shape[1:]).mean(1)[data.units] for v in data[:2])
        labels = fitted(data).unit_labels_
        found = {"fusiontorch": (labels, *median_seconds(partial(fitted, data), repeats=3))}
        if r_has("PAGFL"):
            found["PAGFL"] = peers.pagfl(data.X, data.y, 25)
        if r_has("flexmix"):
            labels, taken = peers.flexmix(x, y, 5, data.units)
            found["flexmix"] = labels[::25], taken
        for name, (labels, taken) in found.items():
            results.setdefault(name, []).append(
                (taken, metrics.matched_accuracy(data.labels, labels))
            )
    times = {name: np.median(np.array(runs)[:, 0]) for name, runs in results.items()}
    rows = [
        [
            name,
            f"{times[name]:.2f} s",
            f"{times[name] / times['fusiontorch']:.1f}×",
            with_error(np.array(runs)[:, 1]),
        ]
        for name, runs in results.items()
    ]
    rows += [[name, "not installed", "", ""] for name in ("PAGFL", "flexmix") if name not in times]
    print_table(["Method", "Time", "Against ours", "Units classified correctly"], rows)


def at_scale(n_units: int) -> list[str]:
    """The time, and the share of units that we and the Bayes rule classify correctly."""
    fitted(datasets.grouped_panel(random_state=1))  # loads the kernels
    data, models = datasets.grouped_panel(n_units, 20, random_state=0), []
    (taken,) = median_seconds(lambda: models.append(fitted(data)), repeats=1)
    found = models[0].unit_labels_, data.bayes_labels
    return [f"{taken:.1f} s", *(f"{metrics.matched_accuracy(data.labels, f):.4f}" for f in found)]


def print_scale(_: int) -> None:
    """Units of 20 rows each."""
    runs = {size: in_new_process(at_scale, size) for size in (10**4, 10**5)}
    rows = ([f"{size:,}", *cells, f"{peak:.2f} GB"] for size, (cells, peak) in runs.items())
    print_table(["Units", "Time", "Classified correctly", "Bayes rule", "Peak memory"], rows)


PARTS = {
    "groups": print_groups,
    "smooth": print_smooth,
    "binary": print_binary,
    "peers": print_peers,
    "scale": print_scale,
}

if __name__ == "__main__":
    parser = parser_of_parts(__doc__, PARTS, replicates=100)
    arguments = parser.parse_args()
    print_machine()
    for part in arguments.parts:
        PARTS[part](arguments.replicates)
