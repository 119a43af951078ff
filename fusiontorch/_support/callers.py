"""Warnings that point at the user's own line."""

import inspect
import os
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_DECORATORS = ("contextlib", "torch.utils._contextlib")  # their frames lie between ours


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """From the first frame outside this package, however deep the call lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and _is_inside(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def _is_inside(frame: FrameType) -> bool:
    ours = frame.f_code.co_filename.startswith(_PACKAGE)
    return ours or frame.f_globals.get("__name__") in _DECORATORS
