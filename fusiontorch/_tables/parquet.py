"""The cells of a Parquet file."""

import pyarrow as pa
from pyarrow import parquet

from fusiontorch._tables import limits
from fusiontorch._tables.cells import RawCells


def read_parquet(data: bytes) -> tuple[RawCells, list[str]]:
    """The cells, and the columns' names."""
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        limits.require_shape(file.metadata.num_rows, len(file.schema_arrow))
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}). Export it again.") from None
    kept = [c for c, name in enumerate(table.column_names) if not name.startswith("__index_level")]
    table = table.select(kept)
    return RawCells.of_typed(table.columns), table.column_names
