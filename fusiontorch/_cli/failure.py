"""Ending a command with a message in its own terms, and no traceback."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from fusiontorch._support.messages import worded

# The arguments whose flags have the same names.
_OF_RESPONSE = ("offset", "exposure", "trials", "limits", "censored", "family")
_OF_MODEL = ("units", "coordinates", "varying", "intercept", "structure", "categorical")
# The commands' words for the terms that messages mark.
_TERMS = {
    **{name: f"--{name}" for name in (*_OF_RESPONSE, *_OF_MODEL)},
    **{f" of {name}": "" for name in ("X", "structure", "candidates")},
    "n_groups": "--groups",
    "n_clusters": "--groups",
    "n_neighbors": "--neighbours",
    "sample_weight": "--weights",
    "Quantile's tau": "--quantile",
    "no limits": "--limits none",
    "X": "the table",
    "X and y have": "the table has",
    "y": "the response",
    "sample(s)": "usable row(s)",
    "a loss such as Squared": "--family gaussian",
    "a loss such as Poisson": "--family poisson",
    "drop the GLM": "leave out --family, --structure and --candidates",
    "Give a structure": "Give --structure",
    **{words: words for words in ("the response", "the covariates", "Drop")},
}


@contextmanager
def explained(file: Path) -> Iterator[None]:
    """Exit with 1 on an error that the user can mend, and with 130 on Ctrl-C."""
    try:
        size = 0 if file == Path("-") else file.stat().st_size
        from fusiontorch._tables import limits

        limits.require_bytes(size)
        yield
    except KeyboardInterrupt:
        typer.echo("Stopped.", err=True)
        raise typer.Exit(130) from None
    except BrokenPipeError:  # as after `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(141) from None
    except (ValueError, OSError, MemoryError, FloatingPointError) as error:
        typer.echo(f"Error: {_message(error)}", err=True)
        raise typer.Exit(1) from None


def reworded(text: Any, lines: Sequence[int] = ()) -> str:
    """An estimator's note, warning or error, with flags for arguments and lines for rows."""
    if isinstance(text, Exception) and len(text.args) == 1:
        text = text.args[0]
    words = worded(text, _TERMS, lines).removeprefix("Note: ")
    first = words.partition(" ")[0]
    return words[:1].upper() + words[1:] if first.isalpha() else words


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    if isinstance(error, MemoryError) and not isinstance(error, ValueError):
        return "The memory ran out. Use fewer rows or columns."
    return str(error)
