"""The modules that earlier pickles name, and that have since moved or gone.

`import fusiontorch` installs the finder, so this file imports nothing heavy.
"""

import dataclasses
import sys
from functools import cache, partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, ClassVar, Self

_MOVED = {
    **{
        f"_{name}": f"_solve.{name}"
        for name in ("problem", "solver", "solution", "path", "packing")
    },
    **{f"_{name}": f"_support.{name}" for name in ("errors", "warnings", "operator")},
}
_GONE = "_selection"

# Of the classes that are gone, those whose kind matters and those that were named tuples.
_KINDS = {
    "scalar.model.Intercepts": "intercepts",
    "vector.clusters.Clusters": "clusters",
    "hsa.mixture.Mixture": "glm mixture",
}
_FIELDS = {
    "Form": ("shape", "scaled"),
    "Parameters": (
        "slopes",
        "centres",
        "log_scale",
        "spreads",
        "odds",
        "gate",
        "trend",
        "tail",
        "skew",
    ),
}


class _Record:
    """Stands in for a class that is gone, and only holds its fields."""

    kind: ClassVar[str]
    fields: ClassVar[tuple[str, ...]]

    def __new__(cls, *values: Any) -> Self:
        record = super().__new__(cls)
        vars(record).update(zip(cls.fields, values, strict=False))
        return record


def as_records(value: Any) -> Any:
    """The value, with a dictionary of fields for each private object that a pickle has built."""
    if isinstance(value, _Record):
        fields = vars(value) | {"kind": value.kind}
    elif not type(value).__module__.startswith("fusiontorch._"):
        return value
    elif dataclasses.is_dataclass(value):
        fields = vars(value)
    elif isinstance(value, tuple):
        fields = value._asdict()  # type: ignore[attr-defined]
    else:
        return value
    return {name: as_records(field) for name, field in fields.items()}


class _Finder:
    """It comes first, since an upgrade can leave empty folders of the old names behind."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, inner = name.partition(".")[::2]
        if package == "fusiontorch" and (inner in _MOVED or inner.split(".")[0] == _GONE):
            return ModuleSpec(name, self, is_package=inner not in _MOVED)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_member, module.__name__.partition(".")[2])


def install() -> None:
    """Let pickle import those modules."""
    sys.meta_path.insert(0, _Finder())


@cache
def _member(module: str, name: str) -> Any:
    if not name[0].isupper():
        raise AttributeError(name)
    if module in _MOVED:
        return getattr(import_module(f"fusiontorch.{_MOVED[module]}"), name)
    kind = _KINDS.get(f"{module}.{name}".removeprefix(f"{_GONE}."), name)
    return type(name, (_Record,), {"kind": kind, "fields": _FIELDS.get(name, ())})
