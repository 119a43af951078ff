"""HSA's arguments, checked."""

from dataclasses import dataclass

import torch

from fusiontorch import graphs, penalties
from fusiontorch._selection.families import FAMILIES, Family
from fusiontorch.splitting import Scheme


@dataclass(frozen=True)
class Options:
    """See `HSA`."""

    family_name: str
    n_groups: int | None
    weights: str | graphs.Graph
    pilot: str
    power: float
    penalty: penalties.Penalty
    scheme: Scheme | None
    refine: bool
    max_rows: int
    device: torch.device
    thresholds: bool = False  # whether the structure must decide the groups, by linear boundaries
    n_jobs: int | None = None

    @property
    def family(self) -> Family:
        """The family of that name."""
        return FAMILIES[self.family_name]
