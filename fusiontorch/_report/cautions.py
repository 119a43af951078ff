"""What the headline must say when a line with groups is not the best account of the data."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fusiontorch._data.rows import Products, Rows
from fusiontorch._report.interactions import clearest_interaction
from fusiontorch._support.splines import KNOTS, knots_of, spline_terms
from fusiontorch._support.transforms import as_call, is_bend
from fusiontorch._support.words import listed
from fusiontorch._tuning import HANDFUL, NOTABLE, SURE

_SLIGHT = 0.05  # of what a column explains, in its bends
_MOST_CODES = 6  # distinct values
_TOP_RATING = 10
_NEARLY_ALL = 0.85  # of a spline's gain; a transform that has so much is the simpler account


class Caution(NamedTuple):
    """A clause for the headline, and what to change in the command."""

    clause: str
    transforms: dict[str, str]  # columns to replace by terms such as log(x), or by nothing
    options: dict[str, Any]  # others to set
    grave: bool = False  # whether any groups may only patch it
    doubted: tuple[str, ...] = ()  # columns that matter in a way that their slopes miss


def caution_on(model: Any, X: pd.DataFrame, y: pd.DataFrame, data: Rows) -> Caution | None:
    """A wrong role or kind of column comes first; then a curve, unequal slopes, a limit, a
    changing spread, and any other misfit. `data` is X and y as the model reads them.
    """
    notes, response = {note.kind: note.values for note in model._fit.notes}, listed(list(y))
    form = model._fit.model.mixture.form
    curved, spreading = curved_columns(model, X), _columns_in(model, X, form.spreading)
    if (name := notes.get("exposure", {}).get("name")) in list(X):
        clause = f"{response} grows in proportion to {name}, which may be an exposure"
        return Caution(clause, {name: ""}, {"exposure": name}, grave=True, doubted=(name,))
    if "separated" in notes and (name := _telling_column(X, y.iloc[:, 0])):
        clause = f"{name} alone tells {response} in every row, which hides any other column's link"
        return Caution(clause, {name: ""}, {}, grave=True, doubted=tuple(X))
    strained = curved or spreading or {"limit", "misfit"} & set(notes)
    if strained and _took_counts_as_measured(model, y):
        clause = f"{response} looks like a count, which needs another family"
        return Caution(clause, {}, {"family": "negative_binomial"}, grave=True)
    if sorting := _on_sorting(model, X, y):
        return sorting
    if curved:
        return _on_curve(model, X, y, curved)
    if name := _column_of(term := notes.get("slopes", {}).get("name"), X):
        what, own = ("curve in", f"spline({name})") if is_bend(term) else ("slope of", name)
        clause = f"the {what} {name} differs between the {notes['slopes']['among']}"
        return Caution(clause, {}, {"varying": [own]}, doubted=(own,))
    if pair := clearest_interaction(model, X, data):
        name, kind = pair
        clause = f"the slope of {name} differs with {kind}"
        in_each = X.groupby(kind, observed=True)[name].nunique().min() > 1  # or one has no slope
        return Caution(clause, {name: f"{name},{name}:{kind}"} if in_each else {}, {}, doubted=pair)
    if "limit" in notes:
        pile = notes["limit"]
        clause = f"{response} is cut off at a {pile['end']} of {pile['limit']:g}"
        return Caution(f"{clause}, which the estimates allow for", {}, {})
    if spreading:
        clause = f"the spread of {response} changes with {listed(spreading)}"
        clause += ", which the estimates allow for"
    elif "misfit" in notes:
        clause = f"no model fits {response} well"
    else:
        return None
    return Caution(clause, _transforms(model, y, *_regression(model, X, y, [])), {})


def curved_columns(model: Any, X: pd.DataFrame) -> list[str]:
    """Those in which the fit found a curve, and which have no spline yet."""
    found = {c for note in model._fit.notes if note.kind == "curve" for c in note.values["each"]}
    splines = {call.argument for call in map(as_call, X) if call and call.bend}
    return [name for name in X if repr(name) in found and _column_of(name, X) not in splines]


def _is_measured(model: Any) -> bool:
    return getattr(model, "family", "gaussian") == "gaussian"


def _column_of(term: str | None, X: pd.DataFrame) -> str | None:
    """The column of X behind a level of a category or a bend of a spline."""
    if term and (call := as_call(term)) and call.bend:
        term = call.argument
    return next((name for name in (term, str(term).rpartition("[")[0]) if name in X), None)


def _on_curve(model: Any, X: pd.DataFrame, y: pd.DataFrame, curved: list[str]) -> Caution:
    """A column of a few whole numbers may hold codes, and as a category it fits any curve."""
    design, values, places = _regression(model, X, y, curved)
    grave = _bend(design, values, places) > _SLIGHT
    verdict = "misleads" if grave else "is only a rough guide"
    clause = f"{listed(list(y))} follows a curve in {listed(curved)}, so a straight line {verdict}"
    few = [name for name in curved if X[name].nunique() <= _MOST_CODES and not (X[name] % 1).any()]
    codes = [name for name in few if not as_call(name) and ":" not in name]
    others = {name: place for name, place in places.items() if name not in codes}
    transforms = _transforms(model, y, design, values, others)
    return Caution(clause, transforms, {"categorical": codes} if codes else {}, grave)


def _on_sorting(model: Any, X: pd.DataFrame, y: pd.DataFrame) -> Caution | None:
    """Ties in a measured response can pass for groups, which then take the covariates' part."""
    measured = _is_measured(model) and y.shape[1] == 1
    if not measured or model.n_groups_ == 1 or "units" in model._layout.extras:
        return None
    values = y.iloc[:, 0]
    own = values.groupby(model.labels_)
    tied = own.first()[(own.nunique() == 1) & (own.size() >= HANDFUL)]
    if len(tied) and not model._layout.limits:
        clause = f"group {tied.index[0]} is only rows where {values.name} is {tied.iloc[0]:g}"
        clause += ", and such ties pull the shared slopes to 0"
        return Caution(clause, {}, {"groups": 1}, grave=True, doubted=tuple(X))
    if (count := values.nunique()) > HANDFUL:
        return None
    if pd.crosstab(values, model.labels_).max(axis=1).sum() < SURE * len(values):
        return None
    clause = f"{values.name} has only {count} values, and the groups mostly sort the rows by them"
    return Caution(clause, {}, {"groups": 1}, doubted=tuple(X))


def _telling_column(X: pd.DataFrame, y: pd.Series) -> str | None:
    """One whose values in the two classes do not overlap, as when y was made from it."""
    if y.nunique() != 2:
        return None
    classes = X.select_dtypes("number").groupby(y)
    apart = classes.max().min() < classes.min().max()
    return next(iter(apart.index[apart]), None)


def _took_counts_as_measured(model: Any, y: pd.DataFrame) -> bool:
    """Counts are whole, are often 1 or 2, and have a long upper tail. They begin at 0; or at 1,
    as days in hospital do, if they go on beyond a scale of ratings.
    """
    plain = getattr(model, "loss", None) == "huber" and model.limits == "auto"
    if not plain or y.shape[1] > 1 or "censored" in model._layout.extras:
        return False
    values = y.iloc[:, 0]
    begins = values.min() == 0 or (values.min() == 1 and values.max() > _TOP_RATING)
    small = begins and values.isin([1, 2]).mean() >= _SLIGHT
    return bool(small and not (values % 1).any() and values.skew() > 1)


def gating_columns(model: Any, X: pd.DataFrame) -> list[str]:
    """Those that have one slope for all the groups, and that the groups' shares follow."""
    gating = _columns_in(model, X, model._fit.model.mixture.form.gating)
    return [name for name in gating if name in model._layout.common_names]


def _columns_in(model: Any, X: pd.DataFrame, products: Products) -> list[str]:
    """The columns of X behind a mixture's terms, which count the structure's first."""
    layout, fit = model._layout, model._fit
    names = [*layout.varying_names[1:], *(layout.common_names[c] for c in fit.columns)]
    first = fit.scaling.structure.shape[1]
    terms = [names[term[0] - first] for term in products if term[0] >= first]
    return list(dict.fromkeys(_column_of(term, X) or term for term in terms))


def _regression(
    model: Any, X: pd.DataFrame, y: pd.DataFrame, curved: list[str]
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """For least squares: the design, the response on about η's scale, and the curves' places."""
    columns, values = model._layout.columns, y.iloc[:, 0].to_numpy(float)
    design = np.column_stack([np.ones(len(y)), columns.encode(X)])
    target = values if _is_measured(model) else np.log(values + values.mean() / 10)
    return design, target, {name: 1 + columns.terms.index(name) for name in curved}


def _bend(design: np.ndarray, y: np.ndarray, places: dict[str, int]) -> float:
    """The share of what the columns explain that only their splines do."""
    bends = [spline_terms(x, knots_of(x, KNOTS)) for x in design.T[list(places.values())]]
    flat, straight, bent = (
        _misfit(own, y)
        for own in (
            np.delete(design, list(places.values()), 1),
            design,
            np.hstack([design, *bends]),
        )
    )
    return (straight - bent) / (flat - bent + 1e-300)


def _transforms(
    model: Any, y: pd.DataFrame, design: np.ndarray, values: np.ndarray, places: dict[str, int]
) -> dict[str, str]:
    """The simplest that nearly straighten the data. The last three are those of `_regression`."""
    name = str(y.columns[0])
    responses = {name: (values, 0.0)}
    if _is_measured(model) and y.shape[1] == 1 and values.min() > 0 and not as_call(name):
        responses[f"log({name})"] = np.log(values), 2 * np.log(values).sum()  # its Jacobian
    best, least = {}, math.inf
    for own, (target, jacobian) in responses.items():
        chosen, score = _straightened(design, target, places)
        if (score := score + jacobian + NOTABLE * (own != name)) < least:
            best, least = chosen | {name: own}, score
    return {old: new for old, new in best.items() if new != old}


def _straightened(
    design: np.ndarray, y: np.ndarray, places: dict[str, int]
) -> tuple[dict[str, str], float]:
    """A term for each curved column in turn, and the BIC with them all."""
    chosen = {}
    for name, place in places.items():
        x = design[:, place]
        options: dict[str, tuple[np.ndarray, Any]] = {
            name: (x, []),
            f"spline({name})": (x, spline_terms(x, knots_of(x, KNOTS)).T),
        }
        if x.min() >= 0 and not as_call(name):
            options[f"sqrt({name})"] = np.sqrt(x), []
            options |= {f"log({name})": (np.log(x), [])} if x.min() > 0 else {}
        designs = {
            term: np.column_stack([design[:, :place], own, design[:, place + 1 :], *more])
            for term, (own, more) in options.items()
        }
        scores = {term: _bic(own, y) for term, own in designs.items()}
        simple = min(scores.keys() - {f"spline({name})"}, key=scores.__getitem__)
        flat = _bic(np.delete(design, place, 1), y)
        gains = [flat - scores[term] for term in (simple, f"spline({name})")]
        straight = flat - scores[name]  # a transform must also take out most of the bend
        enough = simple != name and gains[0] >= max(
            _NEARLY_ALL * gains[1], (straight + gains[1]) / 2
        )
        chosen[name] = simple if enough or gains[0] > gains[1] else f"spline({name})"
        design = designs[chosen[name]]
    return chosen, _bic(design, y)


def _bic(design: np.ndarray, y: np.ndarray) -> float:
    return len(y) * math.log(_misfit(design, y) + 1e-300) + design.shape[1] * math.log(len(y))


def _misfit(design: np.ndarray, y: np.ndarray) -> float:
    scaled = design / (np.abs(design).max(0) + 1e-300)
    return float(np.square(y - scaled @ np.linalg.lstsq(scaled, y)[0]).sum())
