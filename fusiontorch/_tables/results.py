"""Taking our own rows.csv back as the table that it was made from."""

import re

import numpy as np

from fusiontorch._tables.table import FileTable
from fusiontorch._tables.writing import FORMULA

# The columns that the commands add, in their order, joined by tabs.
_RESULTS = (
    r"group\tprobability(\t(outlier|shift(_[^\t]+)?|predicted_[^\t]+))*"
    r"|outlier\tscore(\tset_apart_by)?"
)


def without_results(table: FileTable) -> FileTable:
    """With the results dropped, and the user's names and text as they were. Others are unchanged.

    A user's `group` has become `group.1` there, and must not be taken from our `group`.
    """
    names = table.names
    starts = (k for k, name in enumerate(names) if k and name in ("group", "outlier"))
    first = next((k for k in starts if re.fullmatch(_RESULTS, "\t".join(names[k:]))), None)
    if first is None:
        return table
    restored = [
        n[:-2] if n.endswith(".1") and n[:-2] in names[first:] else n for n in names[:first]
    ]
    restored = [n[1:] if re.fullmatch(f"(?s)'{FORMULA}", n) else n for n in restored]
    own = table.with_columns(np.arange(len(names)) < first, restored)
    for name, cells in own.text.items():
        own.text[name] = cells.mask(cells.str.fullmatch(f"(?s)'{FORMULA}"), cells.str[1:])
    table.note(f"The last {len(names) - first} columns are earlier results, and were left out.")
    return own
