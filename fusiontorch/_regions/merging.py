"""Joining the neighbouring regions whose difference does not pay for them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusiontorch._regions.atlas import Atlas
from fusiontorch._tuning import FEW_ROWS, SMALLEST_GROUP


class _Merge(NamedTuple):
    """They sort with the most alike regions first."""

    ratio: float  # of the loss in fit to the saving; above 1, only a tiny region has to go
    map: int
    guest: int
    host: int


def merged(atlas: Atlas) -> Atlas:
    """In rounds. Merges that each gain can lose together, and then the round takes fewer."""
    while options := sorted(_options(atlas)):
        merges = _compatible([merge for merge in options if merge.ratio < 1])
        while merges and (trial := _joined(atlas, merges).refitted(1)).score >= atlas.score:
            merges = merges[: len(merges) // 2]
        if not merges:
            if not (tiny := [merge for merge in options if merge.ratio >= 1]):
                break
            trial = _joined(atlas, _compatible(tiny)).refitted(1)
        atlas = trial
    return atlas


def _options(atlas: Atlas) -> Iterator[_Merge]:
    """Those that a Wald test favours, and those of regions with too few rows."""
    land, information = atlas.land, atlas.information
    # Of very many regions, each is judged as if the others were known.
    covariance = np.linalg.inv(information.toarray()) if len(atlas.values) <= FEW_ROWS else None
    for k, labels in enumerate(atlas.labels):
        borders, sizes = land.sites.contracted(labels), np.bincount(labels[land.site])
        pairs = np.take_along_axis(borders.edges, sizes[borders.edges].argsort(0, "stable"), 0)
        a, b = pairs[:, :, None] + atlas.places[land.blocks[k]].min(1)
        gaps = atlas.values[a] - atlas.values[b]
        if covariance is None:
            variances = 1 / information.diagonal()
            losses = (np.square(gaps) / (variances[a] + variances[b])).sum(1)
        else:
            (aa, ab), (ba, bb) = (
                [covariance[u[:, :, None], v[:, None]] for v in (a, b)] for u in (a, b)
            )
            losses = (gaps * np.linalg.solve(aa + bb - ab - ba, gaps[:, :, None])[:, :, 0]).sum(1)
        ratios = losses / (land.region_cost + land.border_cost * borders.weights)
        wanted = (ratios < 1) | (sizes[pairs[0]] < SMALLEST_GROUP + land.blocks.shape[1] - 1)
        for ratio, (guest, host) in zip(ratios[wanted], pairs.T[wanted].tolist(), strict=True):
            yield _Merge(ratio, k, guest, host)


def _compatible(options: list[_Merge]) -> list[_Merge]:
    """A host may take several guests, but is not a guest itself."""
    merges, guests, hosts = [], set(), set()
    for merge in options:
        guest, host = (merge.map, merge.guest), (merge.map, merge.host)
        if guest not in guests and guest not in hosts and host not in guests:
            merges.append(merge)
            guests.add(guest)
            hosts.add(host)
    return merges


def _joined(atlas: Atlas, merges: list[_Merge]) -> Atlas:
    names = [np.arange(count) for count in atlas.counts]
    for merge in merges:
        names[merge.map][merge.guest] = merge.host
    return atlas.redrawn(np.array(list(map(np.take, names, atlas.labels))), atlas.theta)
