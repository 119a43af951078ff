"""The state of a `Fit`."""

from typing import Any

import numpy as np

from fusiontorch._data.scaling import Scaling
from fusiontorch._fitting.fit import Fit
from fusiontorch._mixture.families import FAMILIES
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._state.stored import Part, by_fields
from fusiontorch._support.messages import verbatim

_ESTIMATES = ("theta", "beta", "covariance", "noise", "undetermined", "labels", "degrees")
_FACTS = ("converged", "columns", "size", "route", "family", "quantile", "given")
_SEARCH = ("path", "scores", "criteria")
_FEATURES = ("common_intercept", "own_scales", "spreading", "gating", "never")
# A state may lack these, and the parameters that go with them.
_OPTIONAL: dict[str, Any] = {
    "unit_intercept": None,
    "factors": 0,
    "levels": (),
    "background": False,
}
_LATER = ("loadings", "chances", "strays")
_PARAMETERS = ("theta", "beta", "scale", "spreads", "trend", "shape", "gate", *_LATER)
_SCALING = by_fields(Scaling, "centre", "scale", "pooled", "y_scale", "structure", "keeps_y")


def _fit_state(fit: Fit) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in (*_ESTIMATES, *_FACTS, *_SEARCH)} | {
        "notes": [[note.kind, str(note)] for note in fit.notes],
        "scaling": _SCALING.to_state(fit.scaling),
        "model": _model_state(fit.model),
    }


def _fit(state: dict[str, Any]) -> Fit:
    return Fit(
        **{name: state[name] for name in (*_ESTIMATES, *_FACTS, *_SEARCH)},
        notes=tuple(verbatim(*note) for note in state["notes"]),
        scaling=_SCALING.from_state(state["scaling"]),
        model=_model(state["model"]),
    )


def _model_state(model: Grouping) -> dict[str, Any]:
    """The parameters go by name, so that their order in memory is no part of the format."""
    form, draws = model.mixture.form, None
    if model.draws is not None:
        each = [form.vector.parts(values) for values in model.draws]
        draws = {name: np.array([getattr(parts, name) for parts in each]) for name in _PARAMETERS}
    return {name: getattr(form, name) for name in (*_FEATURES, *_OPTIONAL)} | {
        "family": form.family.name,
        "estimate": {name: getattr(model.mixture.parts, name) for name in _PARAMETERS},
        "draws": draws,
        "owners": model.owners,
        "blind": model.blind,
    }


def _model(state: dict[str, Any]) -> Grouping:
    estimate, draws = state["estimate"], state["draws"]
    sizes = *estimate["theta"].shape, estimate["beta"].shape[1]
    features = {name: (_OPTIONAL | state)[name] for name in (*_FEATURES, *_OPTIONAL)}
    form = Form(FAMILIES[state["family"]], *sizes, **features)
    if draws is not None:
        each = ({name: draws[name][k] for name in draws} for k in range(len(draws["theta"])))
        draws = np.array([form.vector.filled(0.0, **parts) for parts in each])
    mixture = Mixture(form, form.vector.filled(0.0, **estimate))
    return Grouping(mixture, draws, state["owners"], state["blind"])


FIT = Part(_fit_state, _fit)
