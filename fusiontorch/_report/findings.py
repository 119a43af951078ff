"""A result in the one form that the page, the terminal and the files are made from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fusiontorch._report.cautions import Caution
from fusiontorch._support.messages import Message
from fusiontorch._support.transforms import is_bend
from fusiontorch._support.words import count, listed, without_rounding
from fusiontorch._tuning import SURE


class Section(NamedTuple):
    """A table for people to read."""

    title: str
    table: pd.DataFrame
    caption: str = ""


class Picture(NamedTuple):
    """A plot, which is drawn only if a page is made. `draw` takes the axes as `ax`."""

    caption: str
    draw: Callable[..., Any]


@dataclass
class Findings:
    """The first sentence is the headline."""

    title: str
    sentences: list[str]
    rows: pd.DataFrame  # each row's results, indexed by the file's lines
    record: dict[str, Any]  # for --json
    coefficients: pd.DataFrame
    sections: list[Section] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    opening: int = 1  # how many sentences belong with the headline
    has_groups: bool = True  # False if any groups may well be chance
    caution: Caution | None = None
    next_command: str | None = None  # which heeds it


def drawing(plot: str, *arguments: Any, **named: Any) -> Callable[..., Any]:
    """That function of `plots`, with these arguments. Matplotlib loads only if it is drawn."""

    def draw(*more: Any, **axes: Any) -> Any:
        return resolve_name(f"fusiontorch.plots.{plot}")(*arguments, *more, **named, **axes)

    return draw


def memberships(labels: np.ndarray, probabilities: np.ndarray, lines: pd.Index) -> pd.DataFrame:
    """Each row's group, and its probability."""
    own = probabilities[np.arange(len(labels)), labels]
    return pd.DataFrame({"group": labels, "probability": own.round(6)}, lines)


def group_record(labels: np.ndarray, n_groups: int) -> dict[str, Any]:
    """What every command's record has."""
    sizes = np.bincount(labels, minlength=n_groups).tolist()
    return {"n_rows_used": len(labels), "n_groups": n_groups, "group_sizes": sizes}


def on_sizes(
    sizes: list[int], fixed: bool, notes: Sequence[Message], members: str = "rows"
) -> list[str]:
    """The headline where there are several groups, and how far to believe it."""
    if len(sizes) == 1:
        return [f"The {sizes[0]:,} {members} were fitted as one group, as asked."]
    weak = any(note.kind == "weak evidence" for note in notes)
    verb = "were divided" if fixed else "may fall" if weak else "fall"
    each = listed([f"{size:,}" for size in sizes]) if len(sizes) <= 6 else None
    each = each or f"{min(sizes):,} to {max(sizes):,}"
    groups = count(len(sizes), "group")
    headline = f"The {sum(sizes):,} {members} {verb} into {groups}, of {each} {members}."
    doubts = ["The number of groups was fixed in advance, and not found from the data."] * fixed
    return [headline + " The evidence is weak." * weak, *doubts]


def on_certainty(rows: pd.DataFrame, members: str = "rows") -> str:
    """How cleanly the groups part."""
    share = np.floor(100 * np.mean(rows["probability"] >= SURE))
    return f"For {share:.0f}% of the {members}, the group is at least {SURE:.0%} certain."


def group_table(rows: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Each group's size, with the means of the first few `values`."""
    groups = rows["group"]
    sizes = groups.value_counts().sort_index()
    table = pd.DataFrame({"rows": sizes, "share": (sizes / len(rows)).map("{:.0%}".format)})
    means = (
        values.loc[:, [not is_bend(name) for name in values]].select_dtypes("number").iloc[:, :5]
    )
    means = without_rounding(means.groupby(groups).mean(), means.abs().max())
    return pd.concat([table, means.add_prefix("mean ")], axis=1).reset_index()


def route_fact(model: Any) -> dict[str, str]:
    """The estimator's `route_`, in words."""
    words = {"neighbours": "each row's neighbours", "stratified": "a stratified sample"}
    return {"Fusion ran on": words.get(model.route_, model.route_)}


def path_picture(model: Any) -> Picture:
    """The solution path."""
    member = "unit" if hasattr(model, "unit_labels_") else "row"
    caption = f"Each line is a {member}. As the penalty grows, those that agree fuse into groups."
    return Picture(caption, drawing("path", model))
