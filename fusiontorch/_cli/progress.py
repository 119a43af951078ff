"""Showing on standard error that a command is at work."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from tqdm import tqdm


@contextmanager
def stages(count: int) -> Iterator[Callable[[str], None]]:
    """A function that announces the next stage: in a bar on a terminal, and otherwise in a line.

    The solver shows each path's progress below that bar.
    """
    if not sys.stderr.isatty():
        yield lambda stage: typer.echo(f"{stage} ...", err=True)
        return
    done = threading.Event()
    with tqdm(total=count, leave=False, bar_format="{bar:12} {elapsed} {desc}") as bar:

        def announce(stage: str) -> None:
            bar.n += bool(bar.desc)
            bar.set_description_str(stage)

        def keep_time() -> None:
            while not done.wait(0.5):
                bar.refresh()

        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield announce
        finally:
            done.set()
            clock.join()
