"""The `fusiontorch` command. Each subcommand imports what it needs, so that help is instant."""

import atexit
import contextlib
import gc
import os
import sys
from typing import Annotated

import typer

import fusiontorch
from fusiontorch._cli.commands import cluster, fit, outliers, predict
from fusiontorch._cli.demo import demo

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"fusiontorch {fusiontorch.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Find the subgroups hidden in a table, by pairwise fusion."""


def run() -> None:
    """The program. Its libraries make a million objects that last, and are no use to collect."""
    gc.set_threshold(1_000_000, 50, 100)
    codes: list[int] = []
    atexit.register(_leave_at_once, codes)  # before the libraries' handlers, so it runs after them
    try:
        app(prog_name="fusiontorch")
    except SystemExit as end:
        codes += [end.code] if isinstance(end.code, int) else []
        raise


def _leave_at_once(codes: list[int]) -> None:
    """Unloading the libraries takes a tenth of a small fit. After any fault, Python still does."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()
        sys.stderr.flush()
        if codes:
            os._exit(codes[0])


for _command in (fit, cluster, outliers, predict, demo):
    app.command()(_command)
