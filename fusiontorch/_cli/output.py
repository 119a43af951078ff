"""What the commands print."""

import codecs
import json
import math
import re
import shlex
import sys
from collections.abc import Iterable
from typing import Any

import typer


def say(text: str, err: bool = False) -> None:
    """Print, even where the terminal lacks a character."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    encoding = "utf-8" if codecs.lookup(encoding).name == "ascii" else encoding  # as Typer does
    typer.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)


def print_notes(notes: Iterable[str]) -> None:
    """On standard error."""
    for note in notes:
        say(f"Note: {note}", err=True)


def print_json(record: dict[str, Any]) -> None:
    """Strict JSON, in which an unknown number is null."""
    say(json.dumps(_plain(record), allow_nan=False))


def command_line(context: typer.Context, **changes: Any) -> str:
    """The command with the options that are not at their defaults, after any changes to them."""
    words = ["fusiontorch", str(context.info_name)]
    for parameter in context.command.params:
        value, flag = (context.params | changes)[str(parameter.name)], parameter.opts[0]
        if value is None or value == () or value == parameter.default:
            continue
        if not flag.startswith("--"):
            words.append(f"./{value}" if re.match("-.", str(value)) else str(value))
        elif value is True:
            words.append(flag)
        else:
            for item in value if isinstance(value, list | tuple) else [value]:
                words += [flag, {"\t": "tab", " ": "space"}.get(item, str(item))]
    return shlex.join(words)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
