"""`GraphRegressor`: its error on Li and Sang's maps, its false regions and its growth.

    python benchmarks/maps.py [error none scale] [--data FOLDER] [--replicates N]

The folder has weak.npz, moderate.npz and strong.npz, each with x (replicates, sites, 3) whose last
column is ones, y, the true beta (sites, 3) and the coordinates.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from common import (
    in_new_process,
    parser_of_parts,
    print_machine,
    print_table,
    replicated,
    seconds,
    with_error,
)
from scipy import special

from fusiontorch import GraphRegressor

NOISES = {
    "normal": ("gaussian", lambda rng, eta: rng.normal(eta)),
    "t(3)": ("gaussian", lambda rng, eta: eta + rng.standard_t(3, len(eta))),
    "counts": ("poisson", lambda rng, eta: rng.poisson(np.exp(eta))),
    "yes or no": ("logistic", lambda rng, eta: 1.0 * (rng.random(len(eta)) < special.expit(eta))),
}


def error(file: Path, replicate: int) -> float:
    """The mean squared error of the coefficients."""
    data = np.load(file)
    x, y = data["x"][replicate, :, :2], data["y"][replicate]
    model = GraphRegressor().fit(x, y, data["coordinates"])
    return np.mean(np.square(model.row_coef_ - data["beta"][:, [2, 0, 1]]))


def print_error(options: argparse.Namespace) -> None:
    """At three strengths of spatial correlation in x."""
    if options.data is None:
        print("Li and Sang's maps need --data.\n")
        return
    files = [options.data / f"{name}.npz" for name in ("weak", "moderate", "strong")]
    errors = (replicated(partial(error, file), len(np.load(file)["y"])) for file in files)
    rows = ([file.stem, with_error(own)] for file, own in zip(files, errors, strict=True))
    print_table(["Spatial correlation of x", "Mean squared error"], rows)


def stays_whole(noise: str, seed: int) -> bool:
    """On 500 sites with two covariates."""
    rng, (family, draw) = np.random.default_rng(seed), NOISES[noise]
    x = rng.normal(size=(500, 2))
    model = GraphRegressor(family).fit(x, draw(rng, 0.5 + x @ [0.5, -0.5]), rng.random((500, 2)))
    return model.n_regions_.max() == 1


def print_none(options: argparse.Namespace) -> None:
    """How often a map with no regions gets one region for every coefficient."""
    runs = ((name, replicated(partial(stays_whole, name), options.replicates)) for name in NOISES)
    print_table(["Response", "One region"], ([name, with_error(whole)] for name, whole in runs))


def at_scale(n: int) -> list[str]:
    """An intercept in 3 × 2 cells, and a slope that differs within a disc."""
    for size in (200, n):  # the first loads the kernels
        rng, model = np.random.default_rng(0), GraphRegressor()
        places, x = rng.random((size, 2)), rng.normal(size=(size, 1))
        level = np.array([0, 2, -1, 1, 3, -2])[(places * [3, 2]).astype(int) @ [2, 1]]
        slope = 1.0 + (np.linalg.norm(places - 0.5, axis=1) < 0.3)
        taken = seconds(partial(model.fit, x, rng.normal(level + slope * x[:, 0]), places))
    squared = np.mean(np.square(model.row_coef_ - np.c_[level, slope]))
    return [f"{taken:.1f} s", "{} and {}".format(*model.n_regions_), f"{squared:.4f}"]


def print_scale(_: argparse.Namespace) -> None:
    """The truth has 6 regions and 2."""
    runs = {size: in_new_process(at_scale, size) for size in (10**4, 10**5)}
    rows = ([f"{size:,}", *cells, f"{peak:.2f} GB"] for size, (cells, peak) in runs.items())
    print_table(["Sites", "Time", "Regions", "Mean squared error", "Peak memory"], rows)


PARTS = {"error": print_error, "none": print_none, "scale": print_scale}

if __name__ == "__main__":
    parser = parser_of_parts(__doc__, PARTS, replicates=100)
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    print_machine()
    for part in arguments.parts:
        PARTS[part](arguments)
