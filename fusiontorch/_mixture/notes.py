"""What a summary says about how the groups were chosen. Each note has a kind."""

from fusiontorch._data.rows import Rows
from fusiontorch._mixture.form import Form
from fusiontorch._support.messages import Message, message
from fusiontorch._tuning import HANDFUL, NOTABLE

Notes = tuple[Message, ...]


def on_evidence(grouped: float, single: float) -> Notes:
    """If the criterion of one group comes close to that of several."""
    weak = "Note: the evidence for subgroups is weak; one group fits almost as well."
    return (message("weak evidence", weak),) if single < grouped + NOTABLE else ()


def on_valleys(n_groups: int) -> Notes:
    """The best score of all went to more groups."""
    text = (
        "Note: {count} groups score better, but the data do not thin out between them. So they "
        "are taken for the shape of the noise, and not for subgroups."
    )
    return (message("no valleys", text, count=n_groups),)


def on_matching(rows: Rows, form: Form) -> Notes:
    """Nothing but their order links the groups of one category to those of another."""
    kinds = rows.categories
    linked = form.n_groups == 1 or form.common_intercept or rows.structure.size
    if linked or not len(kinds) or not kinds.all():
        return ()
    text = (
        "Note: only categories vary, so the data can hardly tell which group in one category "
        "goes with which in another."
    )
    return (message("matching", text),)


def beaten_by_shape(n_groups: int, of_units: bool = False) -> Notes:
    """One group won with noise, or with effects of the units, of a shape that the families lack."""
    subject = (
        "a skewed or flat-topped spread of the units" if of_units else "skewed or flat-topped noise"
    )
    text = f"Note: {subject} fits better than {{count}} groups."
    return (message("noise shape", text, count=n_groups),)


def on_smooth_units(form: Form) -> Notes:
    """One group won, with random effects."""
    kinds = ["intercepts"] * (form.unit_intercept == "random") + ["slopes"] * bool(form.factors)
    text = "Note: the units differ smoothly, not in groups. The model has random {kinds} for that."
    return (message("smooth", text, kinds=" and ".join(kinds)),) * bool(kinds)


def on_curve(columns: list[str], beaten: int | None = None) -> Notes:
    """A curve fits better than the line, or than the `beaten` number of groups."""
    than = "a straight line" if beaten is None else f"{beaten} groups"
    text = (
        "Note: a smooth curve in {columns} fits better than {than}. Transform that covariate or "
        "the response, or add terms for the curve."
    )
    return (message("curve", text, columns=" and ".join(columns), than=than, each=columns),)


def on_slopes(name: str | None, among: str) -> Notes:
    """A common coefficient is not the same `among` the "groups" or the "units"."""
    text = (
        "Note: the slope of {column} differs between the {among}; <varying> would allow for that."
    )
    return (message("slopes", text, column=repr(name) if name else "X", name=name, among=among),)


def on_misfit(gap: float) -> Notes:
    """The responses are not spread as the model says."""
    text = (
        "Note: no model fits well. The share of rows below a fitted quantile is off by up to "
        "{gap:.0%}, so do not trust the groups or the errors. Try another <family>, or transform "
        "the response."
    )
    return (message("misfit", text, gap=gap),)


def on_forcing(n_groups: int, instead: str = "slices of the residuals") -> Notes:
    """The likelihood left some of the requested groups empty or coinciding."""
    text = "Note: the data do not support {count} groups; these are {instead}."
    return (message("forced", text, count=n_groups, instead=instead),)


def on_hidden_groups() -> Notes:
    """One group was asked for."""
    return (
        message("hidden groups", "Note: two groups fit better than the one that was asked for."),
    )


def on_limit(n_groups: int) -> Notes:
    """The search ended at its limit."""
    text = "Note: the search stops at {count} groups, and there may be more. Set <n_groups> to try."
    return (message("most groups", text, count=n_groups),)


def on_idle_columns(names: list[str]) -> Notes:
    """Columns that a clustering left out."""
    shown = ", ".join(map(repr, names[:HANDFUL])) + ", …" * (len(names) > HANDFUL)
    text = "Note: {count} column(s) show no sign of clusters, and were left out: {names}."
    return (message("idle columns", text, count=len(names), names=shown),) * bool(names)


def on_strays(count: int) -> Notes:
    """Rows that were labelled but left out of the estimates."""
    text = "{count} far outlier(s) have labels but no say in the estimates."
    return (message("strays", text, count=count),) if count else ()
