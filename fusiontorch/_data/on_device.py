"""Rows whose arrays are on a GPU, so that the mixture's passes over them run there."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from fusiontorch._data.rows import Products, Rows
from fusiontorch._data.table import Table
from fusiontorch._support.device_array import DeviceArray
from fusiontorch._tuning import MANY_ROWS


def on_device(table: Table, device: torch.device) -> Table:
    """The table, moved if it has so many rows that a pass outweighs its launches.

    Units and gaps need sums over ragged sets, and stay on the host.
    """
    rows = table.rows
    if device.type == "cpu" or rows.n <= MANY_ROWS or rows.unit is not None or rows.gaps:
        return table
    values = {field.name: getattr(rows, field.name) for field in fields(Rows)}
    for name in ("x", "z", "weight", "offset", "trials", "classes"):
        if values[name] is not None:
            values[name] = DeviceArray(torch.tensor(values[name]).to(device))
    return replace(table, rows=_DeviceRows(**values))


class _DeviceRows(Rows):
    """y also stays on the host, where its checks run."""

    @cached_property
    def are_points(self) -> bool:
        return False  # their kernels are the CPU's

    @cached_property
    def transposed(self) -> tuple[Any, Any, Any]:
        y, z, x = (self._placed(table.T) for table in (self.y, self.z, self.x))
        return y, z, x

    def of_response(self, function: Callable[[np.ndarray], np.ndarray]) -> Any:
        return self._placed(function(self._response_runs[0]))[self._run_of_row]

    @cached_property
    def _run_of_row(self) -> Any:
        lengths = self._response_runs[1]
        return self._placed(np.arange(len(lengths)).repeat(lengths))

    @cached_property
    def _terms(self) -> dict[Products, Any]:
        return {(): np.ones_like(self.weight)[None]}

    def _placed(self, values: Any) -> Any:
        """A short block of rows is back on the host."""
        weight: Any = self.weight
        if not isinstance(weight, DeviceArray):
            return values
        return DeviceArray(weight._tensor(values).contiguous())
