"""From an estimator's state in any earlier format to today's, on plain dictionaries alone.

In format 1, a record is a dictionary whose "kind" says what it is. Never change a migration that a
release has had: add one that begins where it ends.
"""

import itertools
from typing import Any

import numpy as np

from fusiontorch._state.old_modules import as_records

FORMAT = 2

Fields = dict[str, Any]


def upgraded(state: Fields) -> Fields:
    """The state in today's format, without its number."""
    state = dict(state)
    version = state.pop("_format", 1)  # the first pickles had no number
    if version > FORMAT:
        raise ValueError(
            f"This model has format {version}, from a newer fusiontorch; this one reads up to "
            f"format {FORMAT}. Upgrade fusiontorch."
        )
    if version == 1:
        state = {name: as_records(v) if name[0] == "_" else v for name, v in state.items()}
        state = _second(_first(state) if "_chosen" in state else state)
    return state


def _first(state: Fields) -> Fields:
    """From a pickle of the `SubgroupRegressor` that had one response's intercepts only."""
    chosen, old, names = (state.pop(key) for key in ("_chosen", "_units", "_column_names"))
    count, p, mixture = state["n_groups_"], len(names), chosen["mixture"]
    scales = np.exp(mixture["parameters"]["log_scale"] + mixture["parameters"]["spreads"])
    strays = f"{chosen['strays']} far outlier(s) have labels but no say in the estimates."
    units = {"centre": np.r_[0, old["x_centre"]], "scale": np.r_[1, old["x_scale"]]}
    units |= {"pooled": np.r_[old["intercept"], old["slopes"]][:, None]}
    fit = {
        "theta": state["group_coef_"].reshape(count, 1, 1),
        "beta": state["coef_"].reshape(p, 1),
        "covariance": chosen["covariance"],
        "noise": np.square(scales * old["y_scale"])[:, None, None],
        "undetermined": np.zeros((count, 1), dtype=bool),
        "labels": state["labels_"],
        "path": state["path_"],
        "scores": np.full(len(state["path_"]), np.inf),
        "notes": [strays] * bool(chosen["strays"])
        + [f"Note: {chosen['remark']}."] * bool(chosen["remark"]),
        "converged": chosen["converged"],
        "model": {"kind": "intercepts", "mixture": mixture, "draws": chosen["draws"]},
        "units": units | {"y_scale": np.array([old["y_scale"]]), "structure": np.empty((2, 0))},
        "columns": np.arange(p),
        "size": len(state["labels_"]),
    }
    layout = {"columns": {"names": names, "levels": {}}, "varies": np.zeros(p, dtype=bool)}
    layout |= {"response_names": [state.pop("_response_name")], "flat": state["coef_"].ndim == 1}
    return state | {
        "_fit": fit,
        "_layout": layout,
        "_index": None,
        "common_names_": names,
        "varying_names_": ["intercept"],
        "support_": np.ones(p, bool)
        if chosen["covariance"] is not None
        else fit["beta"][:, 0] != 0,
        "covariances_": fit["noise"],
        "criterion_path_": fit["scores"],
    }


def _second(state: Fields) -> Fields:
    """Three kinds of mixture become one, and records lose their kinds."""
    for name in ("_structure", "_candidates", "_space"):
        if state.get(name) is not None:
            state[name] = _fields(state[name])
    if "_network" in state:
        network = _fields(state["_network"])
        state["_network"] = _fields(network.pop("links")) | network
    if "_layout" in state:
        layout = _fields(state["_layout"])
        state["_layout"] = layout | {
            "columns": _fields(layout["columns"]),
            "limits": None,
            "extras": {},
        }
        state["limits_"] = (None, None)
    if "_fit" in state:
        state["_fit"] = _fit(_fields(state["_fit"]))
    return state


def _fields(record: Fields) -> Fields:
    return {name: value for name, value in record.items() if name != "kind"}


def _fit(old: Fields) -> Fields:
    fit: Fields = {"quantile": None, "family": None, "degrees": None, "route": "all pairs"} | old
    scaling: Fields = {"keeps_y": False} | _fields(fit.pop("units"))
    given = "labels" if fit["family"] else None if fit["quantile"] is None else "memberships"
    model = {"common_intercept": False, "never": False, "spreading": (), "owners": None}
    model |= {"draws": None, "blind": False} | _model(old["model"], scaling["structure"].shape[1])
    notes = [["other", note] for note in old["notes"]]
    return fit | {
        "scaling": scaling,
        "given": given,
        "criteria": {},
        "notes": notes,
        "model": model,
    }


def _model(old: Fields, structural: int) -> Fields:
    """`structural` is the number of columns of the structure."""
    if old["kind"] == "intercepts":
        return _of_intercepts(old["mixture"], old["draws"])
    if old["kind"] == "clusters":
        return _of_vectors(old["mixture"], structural) | {"owners": old["owners"]}
    return (
        _of_glms(old, structural) if old["kind"] == "glm mixture" else _of_vectors(old, structural)
    )


def _of_intercepts(old: Fields, draws: np.ndarray) -> Fields:
    order = ("slopes", "centres", "log_scale", "spreads", "odds", "gate", "trend", "tail", "skew")
    fields, skewed = [old["parameters"][name] for name in order], old["skewed"]

    def converted(flat: np.ndarray) -> Fields:
        ends = np.cumsum([field.size for field in fields])[:-1]
        slopes, centres, scale, spreads, odds, gate, trend, tail, skew = np.split(
            flat, ends, axis=1
        )
        gate = np.concatenate([odds[:, :, None], gate.reshape(len(flat), *fields[5].shape)], axis=2)
        locations = {"theta": centres[:, :, None, None], "beta": slopes[:, None], "gate": gate}
        shape = np.column_stack([tail, skew]) if skewed else tail
        return locations | {"scale": scale, "spreads": spreads, "trend": trend, "shape": shape}

    estimate = converted(np.concatenate(fields, axis=None)[None])
    return {
        "family": "skewed t" if skewed else "t",
        "estimate": {name: values[0] for name, values in estimate.items()},
        "draws": converted(draws),
        "own_scales": old["own_spreads"],
        "gating": tuple((c,) for c in old["gating"]),
        "spreading": tuple((c,) for c in old["spreading"]),
    }


def _of_vectors(old: Fields, structural: int) -> Fields:
    (_, d, q), p, scatter = old["theta"].shape, len(old["beta"]), old["scatter"]
    kind = old["form"]["shape"]
    entries: np.ndarray = np.empty(0)
    scale = np.log(scatter) / 2 if kind == "diagonal" else np.zeros(q)
    if kind != "diagonal":
        whitening = np.linalg.inv(np.linalg.cholesky(scatter))
        if kind == "shared":
            scale, whitening = -np.log(whitening[0].diagonal()), whitening / whitening[0].diagonal()
        entries = whitening[:, *np.tril_indices(q, -(kind == "shared"))].ravel()
    noise = {
        "scale": scale,
        "spreads": np.log(old["volumes"]) / 2,
        "shape": np.r_[old["tail"], entries],
    }
    return {
        "family": {"diagonal": "t", "shared": "correlated t", "own": "own correlated t"}[kind],
        "estimate": _locations(old) | noise,
        "own_scales": old["form"]["scaled"] and kind != "own",
        # The covariates were x and then z. The variables are the structure, z and then x.
        "gating": tuple((structural + (c + d - 1 if c < p else c - p),) for c in old["gating"]),
    }


def _of_glms(old: Fields, structural: int) -> Fields:
    name, degree, dispersions = old["family_name"], old["degree"], old["dispersions"][:, 0]
    spreads = np.log(dispersions) / 2 if name in ("gaussian", "gamma") else 0 * dispersions
    shape = np.array([max(dispersions.max(), 1e-8)] if name == "poisson" else [])
    products = (
        itertools.combinations_with_replacement(range(structural), k + 1) for k in range(degree)
    )
    return {
        "family": "negative_binomial" if name == "poisson" else name,
        "estimate": _locations(old) | {"scale": np.zeros(1), "spreads": spreads, "shape": shape},
        "own_scales": old["own_dispersions"],
        "gating": tuple(itertools.chain(*products)),
        "blind": old["sharp"] or (name == "logistic" and degree > 0),
    }


def _locations(old: Fields) -> Fields:
    theta, beta = old["theta"].transpose(0, 2, 1), old["beta"].T
    return {"theta": theta, "beta": beta, "gate": old["gate"], "trend": np.empty(0)}
