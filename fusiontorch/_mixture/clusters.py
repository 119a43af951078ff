"""Clusters of any shape: unions of a mixture's components that no border parts.

A border is a valley between two components, or that of a cluster which lasts on the path.
"""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from fusiontorch._data.sampling import members_of
from fusiontorch._mixture import guards
from fusiontorch._mixture.candidate import Candidate
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.search import Search
from fusiontorch._mixture.steps import around
from fusiontorch._tuning import (
    HANDFUL,
    NEGLIGIBLE,
    PLAIN,
    PROMISING,
    SHORT_RUN,
    SMALLEST_GROUP,
    SURE,
    THIN,
)


def owners_of(candidate: Candidate, sides: np.ndarray, seamless: np.ndarray) -> np.ndarray:
    """The cluster of each component. Those that no valley parts are joined, the densest first,
    unless they lie on different `sides`, which are as `sides_of` gives them.

    A thin component of outliers has no valley with any cluster. It joins one of them, and must
    not then join them to each other. The line between two tiles of a curved shape leaves it, and
    shows a false valley; so those pairs that are `seamless` (K, K) need a plainer one.
    """
    mixture, owners = candidate.mixture, np.arange(candidate.n_groups)
    if candidate.distinct and candidate.n_groups <= 2:
        return owners
    # Neighbouring tiles share the rows along their border.
    members, sides = candidate.expect().memberships, sides.copy()
    sizes = members.sum(1)
    strangers = members @ members.T < NEGLIGIBLE / 2 * np.minimum.outer(sizes, sizes)
    needed = np.where(candidate.distinct, PLAIN / 2, PLAIN - strangers)
    if candidate.n_groups > 3 and mixture.form.family.absorbs_scales:
        needed = np.where(seamless, PLAIN, needed)
    pairs = np.argwhere(np.triu(candidate.valleys < needed))
    heights = mixture.parts.gate[:, 0] - np.linalg.slogdet(mixture.noise)[1] / 2
    thin = math.log(THIN) * mixture.form.q
    for a, b in pairs[np.lexsort([candidate.valleys[*pairs.T], -heights[pairs].min(1)])]:
        left, right = owners == owners[a], owners == owners[b]
        if min(sides[a], sides[b]) >= 0 and sides[a] != sides[b]:
            continue
        if min(heights[left].max(), heights[right].max()) < min(heights[a], heights[b]) + thin:
            owners[right], sides[left | right] = owners[a], max(sides[a], sides[b])
    return np.unique(owners, return_inverse=True)[1]


def vetted(
    search: Search, candidate: Candidate, owners: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """The `owners`, but that clusters with faint valleys between them are joined, unless they beat
    one cloud of any shape on their own rows. Those on different `sides` stay apart.
    """
    members = owners == np.arange(owners.max() + 1)[:, None]
    faint = (candidate.valleys < PROMISING) & (sides == sides[:, None])
    sets = connected_components(members @ faint @ members.T)[1][owners]
    winners, owners = candidate.expect().memberships.argmax(0), owners.copy()
    for own in members_of(sets):
        rows = candidate.table.rows.take(np.isin(winners, own))
        if np.ptp(owners[own]) and len(own) < len(owners) and rows.n > HANDFUL:
            alone = Search(candidate.table.part(rows), search.scope, search.rng)
            seed = candidate.mixture.recast(candidate.form.but(n_groups=len(own)), own)
            if guards.is_one_cloud(alone, Candidate(alone.table, seed, SHORT_RUN)):
                owners[own] = owners[own[0]]
    return np.unique(owners, return_inverse=True)[1]


def sides_of(here: Expectation, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The label that most of each component's rows have; and how many rows have each, (K, labels).

    A label of −1 is none.
    """
    count, kinds = here.form.n_groups, labels.max() + 2
    cells = here.memberships.argmax(0) * kinds + labels + 1
    counts = np.bincount(cells, minlength=count * kinds).reshape(count, kinds)
    return counts.argmax(1) - 1, counts[:, 1:]


def conformed(candidate: Candidate, labels: np.ndarray) -> Mixture:
    """Its mixture, with the components cut until each keeps to rows of one label.

    Strays have no label. In a plain valley, the mixture draws the border better than the path.
    """
    here, table = candidate.expect(), candidate.table
    belonging = here.belonging * np.ones(table.n)
    for own in members_of(labels):  # a sparse cluster can pass for the background
        if labels[own[0]] >= 0 and belonging[own].mean() < 0.5:
            belonging[own] = 1.0
    labels = np.where(belonging < 0.5, -1, labels)
    spare = 1 - SURE if candidate.distinct and candidate.valleys.min() >= PLAIN else 0.0
    for attempt in range(2 * SHORT_RUN if labels.max() > 0 else 0):
        counts, own = sides_of(here, labels)[1], here.memberships.argmax(0)
        wrong = counts.sum(1) - counts.max(1)
        if (
            wrong.sum() <= table.n * max(spare, NEGLIGIBLE / (2 + attempt))
            and np.isin(range(labels.max() + 1), counts.argmax(1)).all()
        ):
            break
        # Rows without a label, or too few for a component, go with the most of theirs.
        usual = counts.argmax(1)[own]
        alone = (labels < 0) | (counts[own, labels] < SMALLEST_GROUP)
        pieces = 2 * (own * counts.shape[1] + np.where(alone, usual, labels))
        for piece in np.unique(pieces[(wrong[own] > 0) & (attempt > 0)]):
            if len(rows := np.flatnonzero(pieces == piece)) >= 4 * SMALLEST_GROUP:
                centred = table.rows.y[rows] - table.rows.y[rows].mean(0)
                pieces[rows] += centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
        members = (pieces == np.unique(pieces[belonging >= 0.5])[:, None]) * belonging
        here = Expectation(around(table, members, here.form, here), table.rows)
    return here.mixture


def joined_into(owners: np.ndarray, links: np.ndarray, count: int) -> np.ndarray:
    """`count` clusters of components, from the `links` (K, K) within and between those.

    The pair that is linked most tightly joins first, but two `owners` only when each is whole.
    """
    links, labels, alive = links.copy(), np.arange(len(owners)), np.ones(len(owners), dtype=bool)
    while alive.sum() > count:
        sizes = links.sum(1) + 1e-9
        ties = links / sizes + links / sizes[:, None] + 2 * (owners[:, None] == owners)
        a, b = divmod(int(np.triu((1 + ties) * np.outer(alive, alive), 1).argmax()), len(links))
        links[a] += links[b]
        links[:, a] += links[:, b]
        links[b], links[:, b], labels[labels == b], alive[b] = 0.0, 0.0, a, False
    return np.unique(labels, return_inverse=True)[1]
