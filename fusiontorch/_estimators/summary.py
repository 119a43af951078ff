"""The table that `summary()` returns."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from fusiontorch._estimators.layout import Layout
from fusiontorch._selection.families import FAMILIES
from fusiontorch._selection.fit import Fit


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
        notes = [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "\n".join([f"<h4>{self.title}</h4>", facts, *tables, *notes])


def summarise(title: str, fit: Fit, layout: Layout, alpha: float) -> Summary:
    """The summary of a regression."""
    n, groups, responses = len(fit.labels), range(len(fit.theta)), layout.response_names
    facts = {"Response": ", ".join(responses), "Rows": str(n), "Groups": str(len(groups))}
    if round(fit.size) != n:
        facts["Rows"] += f", which by their weights count as {fit.size:.0f}"
    support, common = layout.support(fit), np.array(layout.common_names, dtype=object)
    if not support.all():
        facts["Selected"] = f"{support.sum()} of {len(support)} common terms"
    if fit.covariance is None:
        notes = ["Standard errors need a refined mixture."]
    else:
        facts |= fit.model.describe([*common[fit.columns], *layout.varying_names[1:]])
        given = "the number of groups" + ("" if support.all() else " and the selected terms")
        notes = [f"Standard errors allow for unknown memberships, given {given}."]
    if fit.quantile is not None:
        facts["Quantile"] = f"{fit.quantile:g}"
        notes = ["Standard errors take the membership probabilities as given."]
    if fit.family is not None:
        facts = {name: value for name, value in facts.items() if name != "Noise"}
        facts["Family"] = fit.family
        notes = [
            "Standard errors take the groups as given, so they are too small where those overlap."
        ]
    if fit.undetermined.any():
        notes.append(layout.describe_undetermined(fit))

    sizes = np.bincount(fit.labels, minlength=len(groups))
    table = pd.DataFrame({"rows": sizes, "share": sizes / n}, [f"group {k}" for k in groups])
    scaled = fit.family is None or FAMILIES[fit.family].has_scale
    for name, scales in zip(
        responses * scaled, np.sqrt(fit.noise.diagonal(0, 1, 2)).T, strict=False
    ):
        column = "noise scale" if len(responses) == 1 else f"noise scale, {name}"
        table.insert(table.shape[1], column, scales, allow_duplicates=True)
    return Summary(title, facts, _coefficients(fit, layout, alpha), table, (*notes, *fit.notes))


def coefficient_names(fit: Fit, layout: Layout) -> np.ndarray:
    """The name of each entry of Θ and then of the selected rows of B, (terms, q)."""
    terms = [f"{term}, group {k}" for k in range(len(fit.theta)) for term in layout.varying_names]
    terms += [layout.common_names[c] for c in np.flatnonzero(layout.support(fit))]
    prefixes = [""] if fit.beta.shape[1] == 1 else [f"{name}: " for name in layout.response_names]
    return np.array([[prefix + term for prefix in prefixes] for term in terms])


def _coefficients(fit: Fit, layout: Layout, alpha: float) -> pd.DataFrame:
    """Wald tests and intervals, or the estimates alone if there is no covariance."""
    theta = np.where(fit.undetermined[:, :, None], np.nan, fit.theta)
    estimates = np.vstack([*theta, fit.beta[layout.support(fit)]])  # (terms, q)
    table = pd.DataFrame({"coef": estimates.T.ravel()}, coefficient_names(fit, layout).T.ravel())
    if fit.covariance is not None:
        variances = np.maximum(fit.covariance.diagonal(), np.finfo(float).tiny)
        errors = np.sqrt(variances).reshape(estimates.shape).T.ravel() + 0 * table["coef"]
        df = max(1, round(fit.size) - len(estimates)) if fit.degrees is None else fit.degrees
        margin = stats.t.isf(alpha / 2, df) * errors
        table["std err"], table["t"] = errors, table["coef"] / errors
        table["P>|t|"] = 2 * stats.t.sf(np.abs(table["t"]), df)
        table[f"[{alpha / 2:g}"] = table["coef"] - margin
        table[f"{1 - alpha / 2:g}]"] = table["coef"] + margin
    return table


def _formats(table: pd.DataFrame) -> dict:
    special = {"t": "{:.2f}", "P>|t|": "{:.3f}", "rows": "{:d}", "share": "{:.3f}"}
    return {column: f" {special.get(column, '{:.4g}')}".format for column in table}
