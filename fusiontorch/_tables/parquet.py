"""The cells of a Parquet file."""

import numpy as np
import pyarrow as pa
from pyarrow import parquet, types

from fusiontorch._tables import limits
from fusiontorch._tables.cells import Cells


def read_parquet(data: bytes) -> tuple[Cells, list[str]]:
    """The cells, and the columns' names."""
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        limits.require_shape(file.metadata.num_rows, len(file.schema_arrow))
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}). Export it again.") from None
    kept = [c for c, name in enumerate(table.column_names) if not name.startswith("__index_level")]
    table = table.select(kept)
    numeric = (types.is_integer, types.is_floating, types.is_decimal)
    exact = np.array([any(test(kind) for test in numeric) for kind in table.schema.types], bool)
    cells = Cells.of(list(map(_spelt, table.columns)), 1 + np.arange(len(table)), exact)
    return cells, table.column_names


def _spelt(column: pa.ChunkedArray) -> pa.Array:
    """Arrow spells a number with the fewest digits that give it back."""
    try:
        return column.cast(pa.large_string())
    except pa.ArrowException:  # lists, records and bytes
        return pa.array([None if v is None else str(v) for v in column.to_pylist()], pa.string())
