"""Timing, and printing results as Markdown."""

import platform
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch


def median_seconds(*tasks: Callable[[], object], repeats: int) -> list[float]:
    """Each task's median time. They take turns, so that a busy machine slows them alike."""
    times: list[list[float]] = [[] for _ in tasks]
    for _ in range(repeats):
        for task, record in zip(tasks, times, strict=True):
            record.append(seconds(task))
    return [statistics.median(record) for record in times]


def seconds(task: Callable[[], object]) -> float:
    """The time that one call takes."""
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def verdict(met: bool) -> str:
    """A miss stands out."""
    return "met" if met else "**missed**"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def print_machine() -> None:
    """Say what the times were measured on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    processor = next(names, platform.processor())
    print(f"{processor}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
