"""The table that `summary()` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from fusiontorch._selection.mixture import Mixture


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fitted model in tables. It prints as text, and shows as HTML in a notebook.

    Attributes:
        title: the kind of model.
        facts: the response, the sizes and the form of the model.
        coefficients: each intercept and slope, with its standard error, test and interval.
        groups: each group's size, share and noise scale.
        notes: what to bear in mind.
    """

    title: str
    facts: dict[str, str]
    coefficients: pd.DataFrame
    groups: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        tables = [
            table.to_string(formatters=_formats(table))
            for table in (self.coefficients, self.groups)
        ]
        indent = max(map(len, self.facts)) + 2
        facts = "\n".join(f"{name + ':':<{indent}}{value}" for name, value in self.facts.items())
        width = max(len(line) for block in (facts, *tables) for line in block.splitlines())
        body = f"\n{'-' * width}\n".join([facts, *tables])
        return "\n".join([self.title, "=" * width, body, "=" * width, *self.notes])

    def _repr_html_(self) -> str:
        facts = pd.Series(self.facts).to_frame().to_html(header=False)
        tables = [t.to_html(formatters=_formats(t)) for t in (self.coefficients, self.groups)]
        notes = [f"<p>{note}</p>" for note in self.notes]
        return "\n".join([f"<h4>{self.title}</h4>", facts, *tables, *notes])


def coefficient_table(
    names: list[str], estimates: np.ndarray, covariance: np.ndarray | None, df: float, alpha: float
) -> pd.DataFrame:
    """Wald tests and intervals, or the estimates alone if there is no covariance."""
    table = pd.DataFrame({"coef": estimates}, index=names)
    if covariance is not None:
        errors = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
        margin = stats.t.isf(alpha / 2, df) * errors
        table["std err"], table["t"] = errors, estimates / errors
        table["P>|t|"] = 2 * stats.t.sf(np.abs(table["t"]), df)
        table[f"[{alpha / 2:g}"] = estimates - margin
        table[f"{1 - alpha / 2:g}]"] = estimates + margin
    return table


def describe(mixture: Mixture, names: list[str]) -> dict[str, str]:
    """The features that the criterion chose, in words."""
    degrees, skew = 1 / mixture.parameters.tail[0], mixture.parameters.skew[0]
    noise = ["close to normal" if degrees > 50 else f"t, {degrees:.1f} degrees of freedom"]
    if mixture.skewed:
        noise.append(f"skewed to the {'right' if skew > 0 else 'left'}")
    if mixture.own_spreads:
        noise.append("a scale for each group")
    if mixture.spreading:
        noise.append(f"scale depends on {', '.join(names[c] for c in mixture.spreading)}")
    facts = {"Noise": "; ".join(noise)}
    if mixture.n_groups > 1:
        columns = ", ".join(names[c] for c in mixture.gating)
        facts["Group shares"] = f"depend on {columns}" if columns else "constant"
    return facts


def _formats(table: pd.DataFrame) -> dict:
    special = {"t": "{:.2f}", "P>|t|": "{:.3f}", "rows": "{:d}", "share": "{:.3f}"}
    return {column: f" {special.get(column, '{:.4g}')}".format for column in table}
