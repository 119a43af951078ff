"""What a summary says about how the groups were chosen."""

from typing import Protocol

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
    if chosen.n_groups > 1 and single.bic < chosen.bic + _WEAK:
        return ("Note: the evidence for subgroups is weak; one group fits almost as well.",)
    if top.n_groups > chosen.n_groups and top.bic < chosen.bic - _NOTABLE:
        more = f"{top.n_groups} groups score better"
        return (f"Note: {more}, but the data do not thin out between them.",)
    return ()


def beaten_by(rival: str, n_groups: int) -> tuple[str, ...]:
    """One group won through an explanation that the model cannot express."""
    return (f"Note: {rival} fits better than {n_groups} groups.",)


def on_forcing(n_groups: int, instead: str = "slices of the residuals") -> tuple[str, ...]:
    """The likelihood left some of the requested groups empty or coinciding."""
    return (f"Note: the data do not support {n_groups} groups; these are {instead}.",)


def on_strays(count: int) -> tuple[str, ...]:
    """Rows that were labelled but left out of the estimates."""
    return (f"{count} far outlier(s) have labels but no say in the estimates.",) if count else ()
