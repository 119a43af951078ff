"""Warnings that point at the user's own line."""

import contextlib
import inspect
import os
import warnings
from pathlib import Path

_OURS = (f"{Path(__file__).parents[1]}{os.sep}", inspect.getfile(contextlib))


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """From the first frame outside this package, however deep the call lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
