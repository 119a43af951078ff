"""One simulated data set, and the draws that all the designs share."""

from typing import Any, NamedTuple

import numpy as np

NoiseLaw = list[tuple[float, Any]]  # a mixture, as (share, SciPy distribution) pairs


class Simulation(NamedTuple):
    """One simulated data set.

    Attributes:
        X: the covariates or, in a clustering design, the points; (n, p).
        y: the responses, (n,) or (n, q). A clustering design has (n, 0).
        labels: each row's true group.
        bayes_labels: each row's likeliest group under the true model. No method beats these on
            average.
    """

    X: np.ndarray
    y: np.ndarray
    labels: np.ndarray
    bayes_labels: np.ndarray


def named(argument: str, options: dict[Any, Any], key: Any) -> Any:
    """The option that the user chose."""
    if key not in options:
        raise ValueError(f"{argument} must be one of {', '.join(map(repr, options))}; got {key!r}.")
    return options[key]


def draw(rng: np.random.Generator, noise: NoiseLaw, n: int) -> np.ndarray:
    """n values of the noise."""
    draws = [law.rvs(n, random_state=rng) for _, law in noise]
    return np.choose(rng.choice(len(noise), n, p=[share for share, _ in noise]), draws)


def density(noise: NoiseLaw, values: np.ndarray) -> np.ndarray:
    """The noise's density at each value."""
    return np.sum([share * law.pdf(values) for share, law in noise], axis=0)
