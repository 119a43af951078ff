"""Keeping the libraries' thread pools within ``torch.get_num_threads()``."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from fusiontorch._support.interrupts import interruptible

TaskT = TypeVar("TaskT")
ResultT = TypeVar("ResultT")

_pools = cache(ThreadpoolController)  # finding the libraries takes longer than a small fit


class _SharedLimit:
    """BLAS has one setting for the process, so the last caller to leave must restore it."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.undo.enter_context(_pools().select(user_api="blas").limit(limits=1))
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()


_one_blas_thread = _SharedLimit()


@contextmanager
def limited_threads() -> Iterator[None]:
    """One thread for BLAS, whose matrices are narrow, and torch's number for scikit-learn."""
    openmp = _pools().select(user_api="openmp")
    with interruptible(), _one_blas_thread, openmp.limit(limits=torch.get_num_threads()):
        yield


def in_threads(work: Callable[[TaskT], ResultT], tasks: Sequence[TaskT]) -> Iterator[ResultT]:
    """Each task's result, in order. It pays for kernels that release the GIL and take a while."""
    threads = min(torch.get_num_threads(), len(tasks))
    if threads <= 1:
        yield from map(work, tasks)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, tasks)
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C waits only for the running tasks
