"""The table that `summary()` returns."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from fusiontorch._estimators.layout import Layout
from fusiontorch._estimators.units import KnownUnits
from fusiontorch._fitting.fit import Fit
from fusiontorch._mixture.families import FAMILIES
from fusiontorch._support.words import without_rounding

_PASSED_OVER = (
    "A lower criterion is better. But unless their number is given, groups must also thin out "
    "between them, and beat one group with a curve or with noise of any shape."
)


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fitted model in tables. It prints as text, and shows as HTML in a notebook.

    Attributes:
        title: the kind of model.
        facts: the response, the sizes and the form of the model.
        coefficients: each intercept and slope, with its standard error, test and interval.
        groups: each group's size, share and noise scale.
        notes: what to bear in mind.
        criteria: for each number of groups, up to one more than the best, how far its criterion
            lies above the lowest. A model of lower criterion is passed over if it has no valleys.
    """

    title: str
    facts: dict[str, str]
    coefficients: pd.DataFrame
    groups: pd.DataFrame
    notes: tuple[str, ...]
    criteria: pd.DataFrame | None = None

    def __repr__(self) -> str:
        tables = [table.to_string(formatters=_formats(table)) for table in self._tables]
        indent = max(map(len, self.facts)) + 2
        facts = "\n".join(f"{name + ':':<{indent}}{value}" for name, value in self.facts.items())
        width = max(len(line) for block in (facts, *tables) for line in block.splitlines())
        body = f"\n{'-' * width}\n".join([facts, *tables])
        return "\n".join([self.title, "=" * width, body, "=" * width, *self.notes])

    def _repr_html_(self) -> str:
        facts = pd.Series(self.facts).to_frame().to_html(header=False)
        tables = [t.to_html(formatters=_formats(t)) for t in self._tables]
        notes = [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "\n".join([f"<h4>{self.title}</h4>", facts, *tables, *notes])

    @property
    def _tables(self) -> list[pd.DataFrame]:
        return [t for t in (self.coefficients, self.groups, self.criteria) if t is not None]


def summarise(
    title: str,
    fit: Fit,
    layout: Layout,
    alpha: float,
    probabilities: np.ndarray | None,
    units: KnownUnits | None,
) -> Summary:
    """The summary of a regression."""
    n, groups, responses = len(fit.labels), range(len(fit.theta)), layout.response_names
    sizes = np.bincount(fit.labels, minlength=len(groups))
    table = pd.DataFrame({"rows": sizes, "share": sizes / n}, [f"group {k}" for k in groups])
    if units is not None:
        table.insert(0, "units", np.bincount(units.labels, minlength=len(groups)))
        table["share"], probabilities = table["units"] / len(units.labels), units.memberships
    if not FAMILIES[fit.family or "gaussian"].discrete:
        for name, scales in zip(responses, np.sqrt(fit.noise.diagonal(0, 1, 2)).T, strict=True):
            column = "noise scale" if len(responses) == 1 else f"noise scale, {name}"
            table.insert(table.shape[1], column, scales, allow_duplicates=True)
    facts, criteria = _facts(fit, layout), None
    if units is not None:
        facts |= _facts_of_units(fit, layout, len(units.labels))
    if len(fit.criteria) > 1:
        # Larger numbers got only a short run, so their scores say little.
        most = max(len(groups), min(fit.criteria, key=fit.criteria.__getitem__)) + 1
        shown = {count: score for count, score in fit.criteria.items() if count <= most}
        names = [f"{count} group{'s' * (count > 1)}" for count in shown]
        scores = np.array(list(shown.values()))
        criteria = pd.DataFrame({"criterion": scores - scores.min()}, names)
        if len(groups) > 1 and probabilities is not None:
            facts["Sharpness"] = _sharpness(probabilities, "row" if units is None else "unit")
    notes = tuple(map(str, (caveat(fit, layout), *layout.on_undetermined(fit), *fit.notes)))
    if criteria is not None and min(shown, key=shown.__getitem__) != len(groups):
        notes += (_PASSED_OVER,)
    return Summary(title, facts, _coefficients(fit, layout, alpha), table, notes, criteria)


def caveat(fit: Fit, layout: Layout) -> str:
    """What the standard errors take for granted."""
    if fit.given == "labels":
        return (
            "Standard errors take the groups as given, so they are too small where those overlap."
        )
    if fit.given == "memberships":
        return "Standard errors take the membership probabilities as given."
    if fit.covariance is None:
        return "Standard errors need a refined mixture."
    selected = "" if layout.support(fit).all() else " and the selected terms"
    allowed = "unknown memberships" + " and dependence within units" * ("units" in layout.extras)
    return f"Standard errors allow for {allowed}, given the number of groups{selected}."


def _facts(fit: Fit, layout: Layout) -> dict[str, str]:
    n, support = len(fit.labels), layout.support(fit)
    facts = {
        "Response": ", ".join(layout.response_names),
        "Rows": str(n),
        "Groups": str(len(fit.theta)),
    }
    if round(fit.size) != n:
        facts["Rows"] += f", which by their weights count as {fit.size:.0f}"
    if not support.all():
        facts["Selected"] = f"{support.sum()} of {len(support)} common terms"
    if fit.covariance is not None:
        names = [""] * fit.scaling.structure.shape[1] + layout.varying_names[1:]
        facts |= fit.model.describe(names + [layout.common_names[c] for c in fit.columns])
    if fit.given == "labels":  # the refit has the family's own noise
        facts.pop("Noise", None)
    if fit.quantile is not None:
        facts["Quantile"] = f"{fit.quantile:g}"
    if fit.family is not None:
        facts["Family"] = fit.family
    if fit.model.mixture.form.common_intercept:
        facts["Intercept"] = "common to the groups"
    for end, limit in zip(("Floor", "Ceiling"), layout.limits or (), strict=False):
        facts |= {} if limit is None else {end: f"{limit:g}"}
    return facts | {name.capitalize(): own or "given" for name, own in layout.extras.items()}


def _facts_of_units(fit: Fit, layout: Layout, count: int) -> dict[str, str]:
    form, name = fit.model.mixture.form, layout.extras["units"]
    facts = {"Units": f"{count}" if name is None else f"{count}, by {name}"}
    if form.fixed:
        facts["Intercept"] = "fixed for each unit; a group's is the mean of its units'"
    spreads = np.linalg.norm(fit.loadings, axis=0)[int(form.fixed) : None if form.factors else 1]
    terms = zip(layout.varying_names[int(form.fixed) :], spreads, strict=False)
    if len(fit.loadings):
        listed = (f"{term} {', '.join(f'{s:.3g}' for s in spread)}" for term, spread in terms)
        facts["Random effects"] = f"standard deviation of {'; '.join(listed)}"
    return facts


def _sharpness(probabilities: np.ndarray, member: str) -> str:
    """Both figures are 1 if every row's group is certain. The second is 0 if none says anything."""
    entropy = special.entr(probabilities).sum(1).mean() / np.log(probabilities.shape[1])
    own = probabilities.max(1).mean()
    index = f"entropy index {1 - entropy:.2f}"
    return f"a {member}'s own group has probability {own:.2f} on average; {index}"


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
    coef = pd.Series(estimates.T.ravel(), coefficient_names(fit, layout).T.ravel())
    if fit.covariance is None:
        return coef.to_frame("coef")
    variances = np.maximum(fit.covariance.diagonal(), np.finfo(float).tiny)
    df = max(1, round(fit.size) - len(estimates)) if fit.degrees is None else fit.degrees
    return wald_table(coef, np.sqrt(variances).reshape(estimates.shape).T.ravel(), df, alpha)


def wald_table(
    coef: pd.Series, errors: np.ndarray, df: np.ndarray | float, alpha: float
) -> pd.DataFrame:
    """Each estimate with its standard error, its t test and its interval."""
    coef = without_rounding(coef, 1e4 * errors)  # what an exact fit leaves of a zero
    table = coef.to_frame("coef")
    table["std err"], table["t"] = errors + 0 * coef, coef / errors
    table["P>|t|"] = 2 * stats.t.sf(np.abs(table["t"]), df)
    margin = stats.t.isf(alpha / 2, df) * table["std err"]
    table[f"[{alpha / 2:g}"], table[f"{1 - alpha / 2:g}]"] = coef - margin, coef + margin
    return table


def _formats(table: pd.DataFrame) -> dict:
    formats = {
        "t": "{:.2f}",
        "P>|t|": "{:.3f}",
        "rows": "{:d}",
        "units": "{:d}",
        "sites": "{:d}",
        "from": "{}",
        "to": "{}",
        "share": "{:.3f}",
        "criterion": "{:+.1f}",
    }
    return {column: f" {formats.get(column, '{:.4g}')}".format for column in table}
