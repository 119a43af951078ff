"""The `demo` command."""

from pathlib import Path
from typing import Annotated

import typer


def demo(
    figure: Annotated[
        Path, typer.Option(help="Where to save the figure (.png, .pdf or .svg).", dir_okay=False)
    ] = Path("penguins.png"),
    data: Annotated[
        Path | None,
        typer.Option(help="Also save the table as CSV, to try `fit` on.", dir_okay=False),
    ] = None,
) -> None:
    """Find the subgroups among Palmer penguins, with the species hidden."""
    if figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise typer.BadParameter("it must end in .png, .pdf or .svg.", param_hint="--figure")
    for flag, path in [("--figure", figure), ("--data", data)]:
        if path is not None and not path.parent.is_dir():
            raise typer.BadParameter(f"there is no folder {path.parent}.", param_hint=flag)
    from fusiontorch._cli import penguins

    try:
        if data is not None:
            penguins.save_table(data)
    except OSError as error:
        raise typer.BadParameter(f"{error}.", param_hint="--data") from None
    typer.echo("Fitting. The first run compiles the kernels, which takes up to a minute.", err=True)
    try:
        penguins.run(figure)
    except BrokenPipeError:  # the reader of the output has left, which is no fault of the figure
        raise
    except OSError as error:
        raise typer.BadParameter(f"{error}.", param_hint="--figure") from None
