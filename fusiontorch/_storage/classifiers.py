"""Storing the scikit-learn classifier that draws a `StructuralHSA`'s boundary.

A fitted classifier's insides change with scikit-learn's releases. So a linear SVM is stored as its
coefficients, and any other as its arguments, to be fitted again to the stored rows.
"""

from functools import cache
from inspect import signature
from typing import Any

import numpy as np
from sklearn.svm import LinearSVC
from sklearn.utils import all_estimators

from fusiontorch._support.callers import warn

_LINEAR = ("coef_", "intercept_", "classes_", "n_features_in_", "n_iter_")


def described(estimator: Any) -> list[Any]:
    """The name of its class, and the arguments that are not at their defaults."""
    name = type(estimator).__name__
    if type(estimator) not in _classes().values():
        raise TypeError(f"{estimator!r} is not one of scikit-learn's own.")
    defaults = signature(type(estimator)).parameters
    arguments = estimator.get_params(deep=False).items()
    return [name, {key: v for key, v in arguments if repr(v) != repr(defaults[key].default)}]


def built(name: str, arguments: dict[str, Any]) -> Any:
    """The inverse of `described`, but that a file may not name a folder to cache in."""
    return _classes()[name](**{key: v for key, v in arguments.items() if key != "memory"})


def taken_apart(model: Any) -> dict[str, Any]:
    """What `assembled` needs."""
    boundary = model.boundary_
    if type(boundary) is LinearSVC:
        return {"classifier": boundary, "fitted": [getattr(boundary, name) for name in _LINEAR]}
    if not hasattr(model, "_points"):
        raise ValueError("This model's pickle lacks the rows of its boundary. Fit it again.")
    return {"classifier": boundary, "sides": boundary.predict(model._points).astype(np.int32)}


def assembled(model: Any, classifier: Any, fitted: Any = None, sides: Any = None) -> Any:
    """The fitted classifier."""
    if fitted is not None:
        vars(classifier).update(zip(_LINEAR, fitted, strict=True))
        return classifier
    classifier.fit(model._points, model.labels_)
    if moved := np.count_nonzero(classifier.predict(model._points) != sides):
        text = f"This scikit-learn puts {moved} fitted row(s) on another side of the boundary."
        warn(text)
    return classifier


@cache
def _classes() -> dict[str, type]:
    return dict(all_estimators())
