"""What a summary says about how the groups were chosen."""

from typing import Protocol

from fusiontorch._selection.table import Rows

_WEAK, _NOTABLE = 8.0, 10.0  # differences in the criterion


class Scored(Protocol):
    """A candidate model."""

    @property
    def n_groups(self) -> int:
        """The number of groups."""

    @property
    def bic(self) -> float:
        """The criterion; lower is better."""


def on_choice(chosen: Scored, single: Scored, top: Scored) -> tuple[str, ...]:
    """A note if one group came close, or if the best score of all went to more groups."""
    if chosen.n_groups > 1 and (weak := on_evidence(chosen.bic, single.bic)):
        return weak
    if top.n_groups > chosen.n_groups and top.bic < chosen.bic - _NOTABLE:
        more = f"{top.n_groups} groups score better"
        return (f"Note: {more}, but the data do not thin out between them.",)
    return ()


def on_evidence(grouped: float, single: float) -> tuple[str, ...]:
    """A note if the criterion of one group comes close to that of several."""
    weak = "Note: the evidence for subgroups is weak; one group fits almost as well."
    return (weak,) if single < grouped + _WEAK else ()


def on_matching(rows: Rows, n_groups: int) -> tuple[str, ...]:
    """Nothing but their order links the groups of one category to those of another."""
    kinds = rows.two_valued[1:]
    if n_groups == 1 or not len(kinds) or not kinds.all() or rows.structure.size:
        return ()
    return (
        "Note: only categories vary, so the data can hardly tell which group in one category "
        "goes with which in another.",
    )


def beaten_by(rival: str, n_groups: int) -> tuple[str, ...]:
    """One group won through an explanation that the model cannot express."""
    return (f"Note: {rival} fits better than {n_groups} groups.",)


def on_forcing(n_groups: int, instead: str = "slices of the residuals") -> tuple[str, ...]:
    """The likelihood left some of the requested groups empty or coinciding."""
    return (f"Note: the data do not support {n_groups} groups; these are {instead}.",)


def on_strays(count: int) -> tuple[str, ...]:
    """Rows that were labelled but left out of the estimates."""
    return (f"{count} far outlier(s) have labels but no say in the estimates.",) if count else ()
