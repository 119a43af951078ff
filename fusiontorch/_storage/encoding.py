"""From an estimator to a JSON tree and the arrays that it refers to.

JSON's own values stand for themselves. Anything else is an object with one key, its kind.
"""

import inspect
import json
import math
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator

from fusiontorch._solve.path import Path
from fusiontorch._storage import classifiers, indexes
from fusiontorch._storage.names import BUILT_FROM_FIELDS, ESTIMATORS

_NAMES = {kind: name for name, kind in (BUILT_FROM_FIELDS | ESTIMATORS).items()}


class Encoder:
    """Collects the arrays as it goes, each once however often it is used."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._seen: dict[int, tuple[Any, str]] = {}  # holding each keeps its id its own

    def estimator(self, model: Any) -> dict[str, Any]:
        """Its class, its arguments and its fitted attributes."""
        arguments = model.get_params(deep=False)
        state = model.__getstate__()
        del state["_format"]  # it is in the file's header
        fitted = {name: value for name, value in state.items() if name not in arguments}
        if "boundary_" in fitted:
            fitted["boundary_"] = classifiers.taken_apart(model)
        return {
            "estimator": _NAMES[type(model)],
            "arguments": {name: self._attribute(name, v) for name, v in arguments.items()},
            "fitted": {name: self._attribute(name, v) for name, v in fitted.items()},
        }

    def _attribute(self, name: str, value: Any) -> Any:
        try:
            return self._tree(value)
        except TypeError as error:
            cure = "A saved model holds no code; use pickle where you trust the file."
            if name in ("loss", "penalty", "graph", "scheme"):
                cure += f" Or set_params({name}=...) to a built-in one: predictions do not use it."
            raise TypeError(f"{name} cannot be saved: {error} {cure}") from None

    def _tree(self, value: Any) -> Any:
        if type(value) in _NAMES and not isinstance(value, BaseEstimator):
            names = [n for n in inspect.signature(type(value)).parameters if not n.endswith("args")]
            return {_NAMES[type(value)]: {n: self._tree(getattr(value, n)) for n in names}}
        match value:
            case np.bool_() | np.number() | np.str_():
                return self._tree(value.item())
            case float() if not math.isfinite(value):
                return {"float": str(value)}
            case None | bool() | int() | float() | str():
                return value
            case list():
                return list(map(self._tree, value))
            case tuple():
                return {"tuple": self._tree(list(value))}
            case set() | frozenset():
                return {"set": self._tree(sorted(value, key=str))}
            case range():
                return {"range": [value.start, value.stop, value.step]}
            case dict():
                return {"dict": self._tree([list(item) for item in value.items()])}
            case np.ndarray() if value.dtype.kind in "OU":
                return {"objects": self._objects(value)}
            case np.ndarray():
                return {"array": self._stored(value)}
            case torch.Tensor():
                return {"tensor": self._stored(value)}
            case torch.device():
                return {"device": str(value)}
            case np.random.RandomState():
                return {"random state": self._tree(list(value.get_state()))}
            case Path():
                return {"path": self._tree([list(map(tuple, value._packed)), value._rows])}
            case KDTree():
                return {"tree": self._tree(value.data)}
            case BaseEstimator():
                return {"scikit-learn": self._tree(classifiers.described(value))}
        if (index := indexes.taken_apart(value)) is not None:
            return {"index": self._tree(index)}
        if hasattr(value, "iloc") and value.ndim == 1:  # a series of names or a mask
            return self._tree(value.tolist())
        raise TypeError(f"{value!r} is not one of fusiontorch's own.")

    def _objects(self, values: np.ndarray) -> list[Any]:
        """As JSON in an array of bytes, since a million row labels would overfill the header."""
        text = json.dumps(self._tree(values.tolist())).encode()
        return [self._stored(np.frombuffer(text, np.uint8)), values.dtype.kind]

    def _stored(self, value: np.ndarray | torch.Tensor) -> str:
        if id(value) not in self._seen:
            array = value.numpy(force=True) if isinstance(value, torch.Tensor) else value
            self._seen[id(value)] = value, (name := str(len(self.arrays)))
            self.arrays[name] = np.asarray(array, order="C")
        return self._seen[id(value)][1]
