"""The largest tables that the commands read."""

MAX_BYTES = 10**9
MAX_ROWS = 5_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 100_000_000


def require_bytes(size: int, subject: str = "The file") -> None:
    """Refuse a file that is too large to hold as text."""
    if size > MAX_BYTES:
        _refuse(f"{subject} has {size:,} bytes", MAX_BYTES, "rows or columns")


def require_shape(rows: int, columns: int) -> None:
    """Refuse a table beyond the limits, before its cells are read."""
    if rows > MAX_ROWS:
        _refuse(f"The table has {rows:,} rows", MAX_ROWS, "rows")
    if columns > MAX_COLUMNS:
        _refuse(f"The table has {columns:,} columns", MAX_COLUMNS, "columns")
    if rows * columns > MAX_CELLS:
        _refuse(f"The table has {rows:,} rows of {columns:,} cells", MAX_CELLS, "rows or columns")


def _refuse(fact: str, limit: int, parts: str) -> None:
    raise ValueError(
        f"{fact}, and the limit is {limit:,}. Save it with fewer {parts}, or load it in Python, "
        "where only memory sets a limit."
    )
