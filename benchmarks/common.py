"""Timing, and printing results as Markdown."""

import argparse
import platform
import re
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import chain
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from joblib import Parallel, delayed

Result = TypeVar("Result")


def parser_of_parts(doc: str, parts: Iterable[str], replicates: int) -> argparse.ArgumentParser:
    """For a benchmark whose parts can be run alone. By default all run."""
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replicates", type=int, default=replicates)
    return parser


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


def with_error(values: Sequence[float]) -> str:
    """The mean of independent results, and its standard error."""
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.3f}"


def verdict(met: bool) -> str:
    """A miss stands out."""
    return "met" if met else "**missed**"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print(flush=True)


def print_machine() -> None:
    """Say what the times were measured on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    processor = next(names, platform.processor())
    print(f"{processor}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")


def in_new_process(task: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    """The result of a task, and the peak gigabytes of a process that does nothing else."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, task, *arguments).result()


def _with_peak(task: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    return task(*arguments), peak_gigabytes()


def peak_gigabytes() -> float:
    """Of this process so far. On Linux alone; `getrusage` would include the parent's peak."""
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(peak[1]) * 1024 / 1e9


@cache
def r_has(package: str) -> bool:
    """Whether R is installed, and can load the package."""
    if not shutil.which("Rscript"):
        return False
    command = ["Rscript", "-e", f"library({package})"]
    return not subprocess.run(command, capture_output=True).returncode


def replicated(task: Callable[[int], object], count: int) -> np.ndarray:
    """The task's results for the seeds from 0, on every core."""
    return np.array(Parallel(-1)(delayed(task)(seed) for seed in range(count)))
