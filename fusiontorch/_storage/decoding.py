"""The inverse of `encoding`. It builds only the kinds listed here and in `names`."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from fusiontorch._solve.packing import Packed
from fusiontorch._solve.path import path_of
from fusiontorch._storage import classifiers, indexes
from fusiontorch._storage.names import BUILT_FROM_FIELDS, ESTIMATORS, OLD_RECORDS


class Decoder:
    """Looks the arrays up by their names."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._kinds: dict[str, Callable[[Any], Any]] = {
            "float": float,
            "tuple": tuple,
            "set": set,
            "range": lambda bounds: range(*bounds),
            "dict": dict,
            "array": arrays.__getitem__,
            "objects": lambda parts: self._objects(arrays[parts[0]], parts[1]),
            "tensor": lambda name: torch.from_numpy(arrays[name]),
            "device": torch.device,
            "random state": _random_state,
            "path": lambda parts: path_of((Packed(*fields) for fields in parts[0]), parts[1]),
            "tree": KDTree,
            "scikit-learn": lambda parts: classifiers.built(*parts),
            "index": lambda parts: indexes.assembled(*parts),
        }

    def estimator(self, tree: dict[str, Any], version: int) -> Any:
        """The fitted estimator, from a file of that format."""
        model = ESTIMATORS[tree["estimator"]](**self._fields(tree["arguments"]))
        model.__setstate__(vars(model) | self._fields(tree["fitted"]) | {"_format": version})
        if "boundary_" in tree["fitted"]:
            model.boundary_ = classifiers.assembled(model, **model.boundary_)
        return model

    def _fields(self, trees: dict[str, Any]) -> dict[str, Any]:
        return {name: self._value(tree) for name, tree in trees.items()}

    def _value(self, tree: Any) -> Any:
        if isinstance(tree, list):
            return list(map(self._value, tree))
        if not isinstance(tree, dict):
            return tree
        ((kind, contents),) = tree.items()
        if kind in BUILT_FROM_FIELDS:
            return BUILT_FROM_FIELDS[kind](**self._fields(contents))
        if kind in OLD_RECORDS:
            return self._fields(contents) | {"kind": kind}
        if kind == "packed solution":  # of format 1
            return [self._value(contents[name]) for name in ("groups", "atoms", "strays")]
        return self._kinds[kind](self._value(contents))

    def _objects(self, text: np.ndarray, kind: str) -> np.ndarray:
        values = self._value(json.loads(text.tobytes()))
        return np.array(values, dtype=str if kind == "U" else object)


def _random_state(state: list[Any]) -> np.random.RandomState:
    generator = np.random.RandomState()
    generator.set_state(tuple(state))
    return generator
