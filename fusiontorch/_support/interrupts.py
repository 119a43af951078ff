"""Making Ctrl-C safe while compiled kernels run.

A signal that comes during a kernel is handled at the next line of Python. That is often in the
helpers with which Numba hands back an array or a named tuple, where an exception becomes a
SystemError or a crash.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType


@contextmanager
def interruptible() -> Iterator[None]:
    """Hold Ctrl-C back until the kernel has returned."""
    before = signal.getsignal(signal.SIGINT)
    if not callable(before) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, frame: FrameType | None) -> None:
        def once_safe(current: FrameType, *_: object) -> None:
            if not _is_handing_back(current):
                sys.setprofile(None)
                before(number, current)

        if _is_handing_back(frame):
            sys.setprofile(once_safe)  # which Python consults at every call and return
        else:
            before(number, frame)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _is_handing_back(frame: FrameType | None) -> bool:
    return any(
        caller.f_code.co_name == "_numba_unpickle" or "_tuple_new" in caller.f_code.co_names
        for caller, _ in walk_stack(frame)
    )
