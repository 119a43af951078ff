"""The `fusiontorch` command. Each subcommand imports what it needs, so that help is instant."""

from pathlib import Path
from typing import Annotated

import typer

import fusiontorch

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
    """Find hidden subgroups by pairwise fusion."""


@app.command()
def demo(
    figure: Annotated[
        Path, typer.Option(help="Where to save the figure (.png, .pdf or .svg).", dir_okay=False)
    ] = Path("penguins.png"),
) -> None:
    """Find the subgroups among Palmer penguins, with the species hidden."""
    if figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise typer.BadParameter("it must end in .png, .pdf or .svg.", param_hint="--figure")
    if not figure.parent.is_dir():
        raise typer.BadParameter(f"there is no folder {figure.parent}.", param_hint="--figure")
    typer.echo("Fitting. The first run compiles the kernels, which takes up to a minute.", err=True)
    from fusiontorch._cli.penguins import run

    try:
        run(figure)
    except PermissionError as error:
        raise typer.BadParameter(f"{error}.", param_hint="--figure") from None
