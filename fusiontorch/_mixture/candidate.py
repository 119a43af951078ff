"""A mixture that the search has refined, and what counts for and against it."""

import math
from functools import cached_property

import numpy as np
from scipy.special import logit

from fusiontorch._data.table import Table
from fusiontorch._mixture import valleys
from fusiontorch._mixture.climb import climb
from fusiontorch._mixture.criterion import criterion, leniency
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families.base import Counting
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._tuning import (
    FAIR_VALLEY,
    MOST_STRAYS,
    NEGLIGIBLE,
    PER_VALLEY,
    PLAIN,
    PROMISING,
    SMALLEST_GROUP,
)


class Candidate:
    """The end of a `climb` from `seed`.

    Attributes:
        score: the criterion.
        smallest: the fewest units that any group wins.
    """

    def __init__(self, table: Table, seed: Mixture, max_iter: int = 60, slack: float = 0.0) -> None:
        here = climb(table, seed, max_iter, slack=slack).here
        self.table, self.mixture, self.form = table, here.mixture, here.form
        self.n_groups, self.log_likelihood = here.form.n_groups, here.log_likelihood
        self.score = criterion(here) if math.isfinite(here.value) else math.inf
        winners = here.unit_counts.argmax(0)
        if here.form.background:  # which may not stand for a group, nor prop one up
            strays = np.asarray(here.belonging) < 0.5
            winners = winners[~strays & (here.mixture.parts.strays[0] < logit(MOST_STRAYS) - 1e-9)]
        self.smallest = int(np.bincount(winners, minlength=self.n_groups).min())

    def expect(self) -> Expectation:
        """On the table's rows. It is not kept, since a search has many candidates."""
        return Expectation(self.mixture, self.table.rows)

    @property
    def filled(self) -> bool:
        """Whether every group has rows to spare beyond its coefficients."""
        rows = self.table.rows
        fewest = max(2, math.ceil((SMALLEST_GROUP + self.form.d - 1) * rows.n_units / rows.n))
        if self.form.threshold:  # a boundary could cut off any few rows that suit it
            fewest = max(fewest, math.ceil(2.5 * NEGLIGIBLE * self.table.n))
        return self.n_groups == 1 or self.smallest >= fewest

    @property
    def follows_structure(self) -> bool:
        """Whether the shares depend on the structural variables."""
        return self.form.follows(self.table.rows.structure)

    @cached_property
    def valleys(self) -> np.ndarray:
        """The z-score of the dip between each two groups, (K, K)."""
        between = valleys.between_groups if self.table.rows.unit is None else valleys.between_units
        scores = between(self.expect())
        close = abs(scores.min() / valleys.required_evidence(self.table.unit_count) - 1) < 0.5
        if close and (self.form.q == 1 or self.n_groups <= 3):
            # A faint dip moves with the fit's last digits, which must not decide a close call.
            return between(climb(self.table, self.mixture, precise=True).here)
        return scores

    @cached_property
    def distinct(self) -> bool:
        """Whether every component is a group of its own, and not a patch on the noise's shape.

        Components that merely tile a shape sit on its chance clumps, so each shows a faint valley.
        The more there are, the plainer those must be on average.
        """
        count = self.n_groups
        if not self.filled or not self._needs_valleys:
            return self.filled
        needed, nearest = valleys.required_evidence(self.table.unit_count), self.valleys.min(1)
        typical = max(
            needed, min(PLAIN / 2, needed + min(self.form.d * self.form.q, 2) * (count - 2) / 4)
        )
        # Further groups that follow x may patch unequal slopes, and have three tries at a valley.
        tries = 3 if count > 2 and self.form.gating else 1
        least = self._faintest_valley - PER_VALLEY * math.log(tries)
        return bool(least >= needed and nearest.clip(max=PLAIN + 1).mean() >= typical)

    @cached_property
    def tiles_units(self) -> bool:
        """Whether its groups lack plain dips. They need those if random slopes fit far better."""
        return bool(valleys.between_units(self.expect(), doubted=True).min() < PLAIN / 2)

    @cached_property
    def standing(self) -> float:
        """The score, with more or less leniency by the valleys for which that was granted.

        So a plain valley makes up for a small gain in the likelihood, and the other way round.
        """
        if not self._needs_valleys or not (granted := leniency(self.expect())):
            return self.score
        most = 0.5 if self.n_groups == 2 else 0.0  # further groups have had enough
        change = (self._faintest_valley - FAIR_VALLEY) / PLAIN
        return self.score + granted * min(max(change, -1), most)

    @property
    def _faintest_valley(self) -> float:
        return float(self.valleys.min()) + PER_VALLEY * math.log(self.n_groups - 1)

    @cached_property
    def _needs_valleys(self) -> bool:
        """Counts without extra spread need none. Nor do groups that each lead in some structure."""
        if self.n_groups == 1 or self._has_known_law():
            return False
        leaders = np.unique(self.expect().shares.argmax(0)) if self.follows_structure else ()
        return len(leaders) < self.n_groups

    def _has_known_law(self) -> bool:
        """Extra spread could have any shape, so its rough model is as open to patches as noise."""
        here = self.expect()
        if not isinstance(here.law, Counting):
            return False
        excess = (here.memberships[:, None] * (here.law.inflation - 1)).sum(0).mean()
        return bool(excess * math.sqrt(self.table.size / 2) < PROMISING)
