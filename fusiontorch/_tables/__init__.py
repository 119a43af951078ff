"""Reading tables as people save them, and writing ones that are safe to open."""

from fusiontorch._tables.cells import Reading
from fusiontorch._tables.opening import read_table
from fusiontorch._tables.results import without_results
from fusiontorch._tables.table import FileTable
from fusiontorch._tables.writing import as_csv, with_results

__all__ = ["FileTable", "Reading", "as_csv", "read_table", "with_results", "without_results"]
