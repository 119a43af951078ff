"""The findings of a regression."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._data.rows import Rows
from fusiontorch._mixture.inference import FEW_UNITS
from fusiontorch._report import coefficients, effects, findings
from fusiontorch._report.baselines import with_baselines
from fusiontorch._report.cautions import Caution, caution_on, curved_columns, gating_columns
from fusiontorch._report.findings import Findings, Picture, Section, drawing
from fusiontorch._report.outliers import on_lines, outlier_record, worst_rows
from fusiontorch._report.overlaps import linked_together
from fusiontorch._support.transforms import is_bend
from fusiontorch._support.words import count, listed
from fusiontorch._tuning import HANDFUL

_MOST_RESPONSES = 3  # that get sentences
_BEND_LEFT = "Note: the spline does not catch every bend, so the fit is a little off in places."
_MOST_OUTLIERS = 0.1  # of the rows
_ORDINARY_TOO = "The farthest few percent of ordinary rows are marked too."
_TOO_MANY = (
    "So many are no exceptions: the response is skewed, or the model does not suit it. Transform "
    "it, or look only at the farthest."
)
_LEVEL = 0.05  # of the test of groups


def of_regression(
    model: Any,
    X: pd.DataFrame,
    y: pd.DataFrame,
    candidates: Any,
    extras: dict[str, pd.Series],
    pvalue: float | None = None,
) -> Findings:
    """The tables are those that the model was fitted to, indexed by the file's lines.

    `pvalue` is that of the test of groups, if it was run.
    """
    summary, responses, family = model.summary(), list(y), getattr(model, "family", "gaussian")
    table = coefficients.estimates(model, responses)
    rows = findings.memberships(model.labels_, model.probabilities_, y.index)
    record: dict[str, Any] = findings.group_record(model.labels_, model.n_groups_) | {
        "response": responses,
        "family": family,
        "coef": coefficients.by_name(model.coef_, model.common_names_, responses),
        "group_coef": [
            coefficients.by_name(own, coefficients.own_terms(model), responses)
            for own in model.group_coef_
        ],
        "estimates": table.to_dict("records"),
    }
    members, own_rows, groups = "rows", rows, findings.group_table(rows, y.join(X, rsuffix=" "))
    if (units := extras.get("units")) is not None:
        members, own_rows = "units", rows[~units.duplicated()]
        record["n_units"] = len(own_rows)
        record["group_units"] = np.bincount(own_rows["group"], minlength=model.n_groups_).tolist()
        groups.insert(1, "units", np.take(record["group_units"], groups["group"]))
    data = model._new_rows(X if X.shape[1] else None, y, **extras)
    sizes = record.get("group_units", record["group_sizes"])
    caution = caution_on(model, X, y, data)
    opening = len(sentences := _headline(model, sizes, members, caution, pvalue))
    record |= {} if pvalue is None else {"p_value": pvalue}
    centre = data.z.mean(0)
    flags = [name for name in X.select_dtypes("number") if X[name].isin([0, 1]).all()]
    covariance = coefficients.covariance(model)
    compared = with_baselines(model, table, covariance).assign(flag=table["term"].isin(flags))
    options, curved = caution.options if caution else {}, curved_columns(model, X)
    misfitted = set(X) & {*curved, *(caution.doubted if caution else ())}
    plain = family == "gaussian" and extras.keys() <= {"units"} and not model._layout.limits
    for name in responses[:_MOST_RESPONSES]:
        own = compared[compared["response"] == name]
        own = own.assign(response=f"the rate of {name}") if "exposure" in extras else own
        pooled = _least_squares(model, X, y[name], units) if plain else {}
        together = partial(linked_together, table.loc[own.index], covariance)
        sentences += [
            *effects.on_differences(own, family, centre, model._fit.never),
            *effects.on_slopes(own, family, pooled, misfitted, together),
        ]
    if len(table) > len(responses) * model.n_groups_ and (kind := _kind_of_slopes(model)):
        sentences.append(kind)
    if model.n_groups_ > 1 and candidates is None:  # a boundary is certain by construction
        sentences.append(findings.on_certainty(own_rows, members))
    told = {"outliers", *["weak evidence"] * (pvalue is not None)}
    told |= {"smooth"} if record.get("n_units", HANDFUL) < HANDFUL else set()
    told |= {"slopes"} if "varying" in options else set()
    notes = [note for note in model._fit.notes if note.kind not in told]
    if any(map(is_bend, X)) and not curved:
        notes = [_BEND_LEFT if note.kind == "curve" else note for note in notes]
    notes += _advice(model, X, record.get("n_units"))
    shown = coefficients.for_reading(table).drop(columns=["group"] * (model.n_groups_ == 1))
    found = Findings(
        f"Subgroups in {listed(responses)}",
        sentences,
        rows,
        record,
        sections=[
            Section("Groups", groups),
            Section("Coefficients", shown, _caption(model, summary.notes[0])),
        ],
        pictures=_pictures(model, X, y, extras),
        coefficients=table,
        facts={"Model": summary.title, **summary.facts, **findings.route_fact(model)},
        notes=notes,
        has_groups=pvalue is None or pvalue < _LEVEL,
        caution=caution,
        opening=opening,
    )
    if hasattr(model, "outliers_"):
        _add_outliers(found, model, data, X, y)
    if hasattr(model, "selected_"):
        _add_boundary(found, model, candidates)
    return found


def _headline(
    model: Any, sizes: list[int], members: str, caution: Caution | None, pvalue: float | None
) -> list[str]:
    """It claims no more than the evidence."""
    notes = model._fit.notes
    but = f" {'But' if caution.grave else 'Note that'} {caution.clause}." if caution else ""
    if caution and caution.grave and model.n_groups is None and model.n_groups_ > 1:
        return [
            f"No conclusion on subgroups yet: {caution.clause}.",
            f"The model as it stands has {count(len(sizes), 'group')}, which are described below. "
            "They may only patch that.",
        ]
    if pvalue is not None and pvalue >= _LEVEL:
        why = f"often gives as good a split by chance (p = {pvalue:.2f})"
        why = why if pvalue < 1 else "with a curve or another shape of noise fits as well"
        return [
            f"No clear subgroups were found: one group {why}.{but}",
            f"The best split has {count(len(sizes), 'group')}, which are described below. Take "
            "them as a guess, and their slopes too; --groups 1 gives the slopes without them.",
        ]
    if model.n_groups is not None or model.n_groups_ > 1:
        first, *rest = findings.on_sizes(
            sizes, bool(model.n_groups), () if pvalue else notes, members
        )
        tested = f" One group seldom gives so clear a split (p = {pvalue:.2g})." if pvalue else ""
        return [first + tested + but, *rest]
    if any(note.kind == "smooth" for note in notes):
        how = "vary smoothly around one regression"
        how = how if sizes[0] >= HANDFUL else "differ, but are too few to show whether in groups"
        return [f"No subgroups were found: the {sizes[0]:,} units {how}.{but}"]
    if caution:
        return [f"No subgroups were found among the {sizes[0]:,} {members}.{but}"]
    return [f"No subgroups were found: one regression describes all {sizes[0]:,} {members}."]


def _advice(model: Any, X: pd.DataFrame, n_units: int | None) -> list[str]:
    """Notes on what the fit took for granted."""
    notes = []
    if n_units is not None and n_units < FEW_UNITS:
        notes.append(f"Note: with only {n_units} units, the intervals are rough and may be wide.")
    if getattr(model, "loss", None) in ("squared", "l1", "tukey"):
        notes.append("Note: the loss steers only the search for groups, and not the estimates.")
    if model.n_groups_ > 1 and hasattr(model, "varying") and (gating := gating_columns(model, X)):
        notes.append(
            f"Note: the groups' shares change with {listed(gating)}. Groups with different slopes "
            "can look like that; --varying gives each its own."
        )
    return notes


def _kind_of_slopes(model: Any) -> str:
    """Nothing, for a GLM's. Its sentences speak of odds and ratios."""
    if getattr(model, "family", "gaussian") != "gaussian":
        return ""
    if (quantile := model._fit.quantile) is not None:
        return f"These are the slopes of the {quantile:g} quantile."
    if model._layout.limits or "censored" in model._layout.extras:
        return (
            "These are robust slopes, for the response as it would be with no cut-off. They follow "
            "the typical row, and give outliers little say."
        )
    if model._fit.given == "labels":
        return "These are the slopes of the mean."
    if model._fit.model.mixture.form.spreading:
        return (
            "These are robust, weighted slopes: outliers have little say, and rows count more "
            "where the spread is small. If the relation is not straight, they describe those rows."
        )
    return "These are robust slopes: they follow the typical row, and give outliers little say."


def _caption(model: Any, caveat: str) -> str:
    family, rates = getattr(model, "family", "gaussian"), "exposure" in model._layout.extras
    ratio = "odds" if family == "logistic" else "rates" if rates else "means"
    columns = model._layout.columns
    bases = [f"{columns.names[c]}[{levels[0]}]" for c, levels in columns.levels.items()]
    parts = [
        f"The estimates are logs: exp(slope) is a ratio of {ratio}." * (family != "gaussian"),
        caveat * (model.n_groups_ > 1 or "units" in model._layout.extras),
    ]
    parts += [f"Categories are compared with {listed(bases, 30)}."] * bool(bases)
    return " ".join(parts).strip()


def _least_squares(
    model: Any, X: pd.DataFrame, y: pd.Series, units: pd.Series | None
) -> dict[str, tuple[float, float]]:
    """Each term's slope and its standard error by least squares, with no groups.

    Units with intercepts of their own keep them, unless the groups are what sets them apart.
    """
    layout = model._layout
    used = layout.varies.copy()
    used[~layout.varies] = model.support_
    if not 0 < used.sum() < len(y) - 1:
        return {}
    x = layout.columns.encode(X)[:, used]
    form = model._fit.model.mixture.form
    if form.fixed or (form.n_effects and units is not None and model.n_groups_ == 1):
        within = x - pd.DataFrame(x, y.index).groupby(units).transform("mean").to_numpy()
        used[used] = changes = within.std(0) > 1e-8 * x.std(0)
        x = within[:, changes]
    scale, centred = x.std(0), y.to_numpy() - y.mean()
    x = (x - x.mean(0)) / scale
    inverse = np.linalg.pinv(x.T @ x)
    slopes = inverse @ (x.T @ centred)
    errors = np.sqrt(np.var(centred - x @ slopes) * inverse.diagonal())
    pairs = zip(slopes / scale, errors / scale, strict=True)
    return dict(zip(np.array(layout.columns.terms)[used], pairs, strict=True))


def _pictures(
    model: Any, X: pd.DataFrame, y: pd.DataFrame, extras: dict[str, pd.Series]
) -> list[Picture]:
    data, several = (model, X if X.shape[1] else None, y), model.n_groups_ > 1
    caption = "Each thin line is a unit, and each thick one is a group's mean."
    return [
        *[Picture(caption, drawing("trajectories", *data, **extras))] * ("units" in extras),
        Picture(
            "Each row, in the colour of its group." if several else "The rows, and the fit.",
            drawing("groups", *data, **extras),
        ),
        Picture(
            "What is left unexplained, without the groups and with them. Several peaks before "
            "and one after speak for groups."
            if several
            else "What is left unexplained. An even band speaks for the model; a bend or a "
            "funnel, against it.",
            drawing("residuals", *data, **extras),
        ),
        *[findings.path_picture(model)] * (several and len(model.path_) > 0),
    ]


def _add_outliers(
    found: Findings, model: Any, data: Rows, X: pd.DataFrame, y: pd.DataFrame
) -> None:
    values = y.join(X, rsuffix=" ")
    shifts = model.shifts_.reshape(len(values), -1)
    names = ["shift"] if shifts.shape[1] == 1 else [f"shift_{n}" for n in found.record["response"]]
    found.rows["outlier"], found.rows[names] = model.outliers_, shifts
    found.title = found.title.replace("Subgroups", "Outliers", 1)
    subject = count(model.outliers_.sum(), "row") if model.outliers_.any() else "No row"
    verb = "lie" if model.outliers_.sum() > 1 else "lies"
    found.sentences.insert(0, f"{subject} {verb} far from the regression{on_lines(found.rows)}.")
    found.opening += 1 + bool(model.outliers_.any())
    found.record |= outlier_record(found.rows)
    if model.outliers_.any():
        found.sentences.insert(
            1, _TOO_MANY if model.outliers_.mean() > _MOST_OUTLIERS else _ORDINARY_TOO
        )
        sizes = np.abs(shifts / (values.iloc[:, : len(names)].std().to_numpy() + 1e-300)).max(1)
        left = y - model._fit.fitted(data, np.eye(model.n_groups_)[model.labels_])
        left = left.set_axis([name.replace("shift", "residual", 1) for name in names], axis=1)
        shown = found.rows[["group"]].join(left).join(values, rsuffix=" ")
        caption = (
            "The residual is the response less its group's fit. The shift in rows.csv is the "
            "part of it beyond what counts as noise."
        )
        found.sections.insert(
            0, worst_rows(shown[model.outliers_], sizes[model.outliers_], caption)
        )


def _add_boundary(found: Findings, model: Any, candidates: pd.DataFrame) -> None:
    found.sentences.insert(1, f"The group is best told by {listed(model.selected_names_)}.")
    found.opening += 1
    found.record["selected"] = model.selected_names_
    sets = [listed(list(candidates.columns[list(s)])) for s in model.ranking_]
    table = pd.DataFrame({"candidates": sets[: len(model.criteria_)], "BIC": model.criteria_})
    found.sections.append(Section("What decides the group", table, "Lower is better."))
    boundary = drawing("boundary", model, candidates)
    found.pictures.insert(0, Picture("Where one group gives way to another.", boundary))
