"""The arguments and the help of the commands that read a table."""

from pathlib import Path
from typing import Annotated

import typer

from fusiontorch._cli import options
from fusiontorch._cli.failure import explained
from fusiontorch._cli.options import Names, Shared, column_list, with_shared_options


@with_shared_options
def fit(
    context: typer.Context,
    shared: Shared,
    file: options.File,
    response: Annotated[list[str], column_list("The column or columns to explain.")],
    covariates: options.Covariates = None,
    varying: Annotated[
        Names, column_list("Those with a slope for each group; all, or none.")
    ] = None,
    family: Annotated[
        options.Family | None,
        typer.Option(
            case_sensitive=False,
            metavar="F",
            help="gaussian; logistic or binomial for a yes or no, or for successes; poisson or "
            "negative_binomial for counts; gamma for positive amounts. By default, one of the "
            "first two, or poisson with --exposure.",
        ),
    ] = None,
    loss: options.LossOption = None,
    quantile: Annotated[
        float | None, typer.Option(metavar="TAU", help="Fit this quantile, such as 0.9.")
    ] = None,
    penalty: options.PenaltyOption = options.Penalty.mcp,
    groups: options.Groups = None,
    structure: Annotated[Names, column_list("Columns that are alike within a group.")] = None,
    candidates: Annotated[Names, column_list("Find which of these decide the group.")] = None,
    weights: options.Weights = None,
    intercept: Annotated[
        options.Intercept,
        typer.Option(
            case_sensitive=False,
            metavar="I",
            help="common lets only slopes differ. With --units, fixed or random is their own.",
        ),
    ] = options.Intercept.auto,
    units: options.Units = None,
    coordinates: options.Coordinates = None,
    exposure: options.Exposure = None,
    trials: options.Trials = None,
    offset: options.Offset = None,
    censored: options.Censored = None,
    limits: options.Limits = "auto",
    seed: options.Seed = 0,
    device: options.Device = "cpu",
) -> None:
    """Find groups of rows that follow different regressions.

    With --coordinates, find the regions of a map or the spans of time in which they do.

    Example: fusiontorch fit trial.csv --response change --covariates age,dose --out results
    """
    if quantile is not None and loss not in (None, "quantile"):
        raise typer.BadParameter(f"it cannot go with --loss {loss}.", param_hint="--quantile")
    if candidates and (structure or weights):
        raise typer.BadParameter("leave out --structure and --weights.", param_hint="--candidates")
    bounds, extras = options.as_limits(limits), (exposure, trials, offset, censored, units)
    if candidates and (any(extras) or intercept not in ("auto", "group")):
        others = "--exposure, --trials, --offset, --censored, --units and --intercept"
        raise typer.BadParameter(f"leave out {others}.", param_hint="--candidates")
    if coordinates:
        of_groups = {
            "groups": groups,
            "loss": loss,
            "quantile": quantile,
            "weights": weights,
            "structure": structure,
            "candidates": candidates,
            "censored": censored,
            "intercept": intercept != "auto",
            "limits": isinstance(bounds, tuple),
        }
        if given := [f"--{name}" for name, value in of_groups.items() if value]:
            raise typer.BadParameter(f"leave out {', '.join(given)}.", param_hint="--coordinates")
    with explained(file):
        from fusiontorch._cli import job, variables

        roles = variables.Roles(
            response,
            covariates,
            varying,
            structure,
            candidates,
            weights,
            *extras,
            coordinates,
            takes_units=not candidates and quantile in (None, 0.5),
        )
        method = options.Method(
            seed, device, groups, penalty, loss, quantile, family, str(intercept), bounds
        )
        job.analyse(context, file, shared, roles, method, "regions" if coordinates else "subgroups")


@with_shared_options
def cluster(
    context: typer.Context,
    shared: Shared,
    file: options.File,
    columns: options.Columns = None,
    loss: options.LossOption = None,
    penalty: options.PenaltyOption = options.Penalty.mcp,
    groups: options.Groups = None,
    weights: options.Weights = None,
    seed: options.Seed = 0,
    device: options.Device = "cpu",
) -> None:
    """Find clusters of similar rows, and their number. Columns may have text and missing values.

    Example: fusiontorch cluster seeds.xlsx --ignore variety --out results
    """
    with explained(file):
        from fusiontorch._cli import job, variables

        method = options.Method(seed, device, groups, penalty, loss)
        roles = variables.Roles(covariates=columns, weights=weights, mixed=True)
        job.analyse(context, file, shared, roles, method, "clusters")


@with_shared_options
def outliers(
    context: typer.Context,
    shared: Shared,
    file: options.File,
    columns: options.Columns = None,
    share: Annotated[
        float | None,
        typer.Option(
            metavar="P", help="The share to mark. By default those that stand out, up to 0.05."
        ),
    ] = None,
    neighbours: Annotated[
        int | None,
        typer.Option(min=1, metavar="K", help="How many each row has; 5 to 20 unless given."),
    ] = None,
    scoring: Annotated[
        options.Scoring | None,
        typer.Option(help="By default multiscale, which also sees clumps and far groups."),
    ] = None,
    response: Annotated[Names, column_list("Find the outliers of a regression of this.")] = None,
    covariates: options.Covariates = None,
    groups: options.Groups = None,
    limits: options.Limits = "auto",
    seed: options.Seed = 0,
    device: options.Device = "cpu",
) -> None:
    """Find rows that stand apart from their neighbours, or from a regression.

    Example: fusiontorch outliers sensors.csv --columns heat,load --out results
    """
    if response and (share is not None or neighbours or columns or scoring):
        text = "it takes --covariates, not --columns, --share, --neighbours or --scoring."
        raise typer.BadParameter(text, param_hint="--response")
    if not response and (covariates or groups or limits != "auto"):
        raise typer.BadParameter("--covariates, --groups and --limits need --response.")
    bounds = options.as_limits(limits)
    if share is not None and not 0 < share <= 0.5:
        raise typer.BadParameter("it must be above 0, and at most 0.5.", param_hint="--share")
    with explained(file):
        from fusiontorch._cli import job, variables

        method = options.Method(
            seed,
            device,
            groups,
            limits=bounds,
            share=share,
            neighbours=neighbours,
            scoring=str(scoring or "multiscale"),
        )
        roles = variables.Roles(response, covariates if response else columns)
        job.analyse(context, file, shared, roles, method, "shifts" if response else "outliers")


@with_shared_options
def predict(
    shared: Shared,
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A saved model, or the folder that --out made.")
    ],
    file: options.File,
    columns: Annotated[
        Names, column_list("The model's columns in its order, if the file calls them otherwise.")
    ] = None,
    exposure: options.Exposure = None,
    trials: options.Trials = None,
    offset: options.Offset = None,
    censored: options.Censored = None,
    units: options.Units = None,
) -> None:
    """Apply a saved model to new rows, and print them as CSV with the results.

    Where a row has the response, that helps to tell its group. Exposures, trials and so on come
    from the columns that had them in the fit, unless you name others.

    Example: fusiontorch predict results new.csv --out results
    """
    with explained(file):
        from fusiontorch._cli import job

        sizes = {"exposure": exposure, "trials": trials, "offset": offset, "censored": censored}
        job.predict(model, file, shared, columns, sizes | {"units": units})
