"""The cells of a JSON file: a list of records, or one on each line."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from fusiontorch._tables import limits
from fusiontorch._tables.cells import RawCells

_CURE = 'It should be a list of records, such as [{"age": 31}, {"age": 45}], or one on each line.'


def is_json(text: str) -> bool:
    """Whether it begins as a record does, or a list of them or of lists."""
    return bool(re.match(r'\s*(\[\s*)?\{\s*"|\s*\[\s*[\[\]]', text))


def read_records(text: str) -> tuple[RawCells, list[str]]:
    """The cells, and the columns' names. A nested key is named as `outer.inner`."""
    try:
        records = [dict(_flat(record)) for record in _records(list(_values(text)))]
    except json.JSONDecodeError as error:
        raise ValueError(f"Line {error.lineno} is not valid JSON ({error.msg}). {_CURE}") from None
    except RecursionError:
        raise ValueError(f"The JSON is nested too deeply. {_CURE}") from None
    names = list(dict.fromkeys(name for record in records for name in record))
    limits.require_shape(len(records), len(names))
    columns = [[record.get(name) for record in records] for name in names]
    exact = np.array([[type(value) in (int, float) for value in own] for own in columns], bool)
    spelt = [pa.array(map(_spelt, own), pa.string()) for own in columns]
    exact = exact.T.reshape(len(records), len(names))
    return RawCells.of(spelt, 1 + np.arange(len(records)), exact), names


def _values(text: str) -> Iterator[Any]:
    """Each in turn, whether one fills the file or each has a line."""
    decoder, position, more = json.JSONDecoder(), 0, re.compile(r"\S")
    while found := more.search(text, position):
        value, position = decoder.raw_decode(text, found.start())
        yield value


def _records(values: list[Any]) -> list[dict]:
    """A lone object may wrap the list, as {"data": [...]} does."""
    if len(values) == 1 and isinstance(lone := values[0], dict):
        lists = [v for v in lone.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
        if len(lists) != 1 and any(isinstance(v, list | dict) for v in lone.values()):
            raise ValueError(f"The JSON is one object, and not a table. {_CURE}")
        values = lists or values
    values = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    for number, value in enumerate(values, 1):
        if not isinstance(value, dict):
            raise ValueError(f"Item {number} of the JSON is no record. {_CURE}")
    return values


def _flat(record: dict, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _spelt(value: Any) -> str | None:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()  # JSON allows half of a surrogate pair
    return None if value is None else json.dumps(value)
