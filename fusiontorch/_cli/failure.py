"""Ending a command with a message in its own terms, and no traceback."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import typer

_TERMS = {
    r"\bn_(groups|clusters)\b": "--groups",
    r"n_neighbors=\(5, 20\)": "5 neighbours",
    r"\bn_neighbors\b": "--neighbours",
    r"\bEach k\b": "--neighbours",
    r"\bsample_weight\b": "--weights",
    r"(?<=') of (X|structure|candidates)\b": "",
    r"^X and y have\b|\bX has\b": "the table has",
    r"\bfrom X\b": "from the covariates",
    r"^y\b": "The response",
    r"\bsample\(s\)": "usable row(s)",
    r"\bQuantile's tau\b": "--quantile",
    r"\bPass a structural variable\b": "Give --structure",
    r"\bby y, given X\b": "by the response",
    r"\ba loss such as Squared\b": "--family gaussian",
    r"\ba loss such as Poisson\b": "--family poisson",
    r"use SubgroupRegressor\b": "leave out --family, --structure and --candidates",
    r"Lower max_size, or drop": "Drop",
}


@contextmanager
def explained(file: Path) -> Iterator[None]:
    """Exit with 1 on an error that the user can mend, and with 130 on Ctrl-C.

    A table that is missing or too large is refused before torch takes its seconds to load.
    """
    try:
        size = file.stat().st_size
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


def reworded(message: str, lines: Sequence[int] = ()) -> str:
    """An estimator's message, with flags for arguments and the file's lines for rows."""
    for pattern, term in _TERMS.items():
        message = re.sub(pattern, term, message)

    def line(match: re.Match[str]) -> str:
        word, row = "Line" if match[1] == "R" else "line", int(match[2])
        return f"{word} {lines[row]}" if row < len(lines) else match[0]

    message = re.sub(r"\b([Rr])ow (\d+)\b", line, message)
    return message if re.match(r"\S*[_.]", message) else message[:1].upper() + message[1:]


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    if isinstance(error, MemoryError) and not isinstance(error, ValueError):
        return "The memory ran out. Use fewer rows or columns."
    return str(error)
