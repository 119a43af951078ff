"""Moving borders and drawing new ones, by minimum cuts (Boykov, Veksler and Zabih, 2001)."""

import numpy as np

from fusiontorch._kernels import cuts
from fusiontorch._regions.atlas import Atlas
from fusiontorch._tuning import HANDFUL, LONGEST_STEP, SHORT_RUN


def views(atlas: Atlas) -> list[np.ndarray]:
    """The sets of maps that move together: each alone, and all, since borders often coincide."""
    maps = np.arange(len(atlas.labels))
    return [*maps[:, None], *[maps] * (len(maps) > 1)]


def sharpened(atlas: Atlas) -> Atlas:
    """Each region in turn may take sites from those around it. Regions apart go at once."""
    sites = atlas.land.sites
    hops = HANDFUL**2 if sites.edges.shape[1] < 1.5 * sites.count else SHORT_RUN + 1
    for view in views(atlas):
        regions, columns = sites.connected(atlas.labels[view]), atlas.land.blocks[view].ravel()
        if (atlas.counts[view] > sites.pieces.max() + 1).sum() < min(len(view), 2):
            continue
        colours = sites.contracted(regions).colours()[regions]
        labels = atlas.labels
        theta = atlas.theta
        moved = atlas
        for colour in range(colours.max() + 1):
            donors = sites.nearest(np.flatnonzero(colours == colour), hops)
            reached = colours[donors] == colour
            offered, values = moved.labels.copy(), moved.theta.copy()
            offered[view] = np.where(reached, labels[view][:, donors], offered[view])
            values[columns] = np.where(reached, theta[columns][:, donors], values[columns])
            taken = _takers(moved, offered, values)
            moved = moved.but(
                labels=np.where(taken, offered, moved.labels),
                theta=np.where(taken, values, moved.theta),
            )
        atlas = atlas.redrawn(moved.labels, moved.theta)
    return atlas


def split(atlas: Atlas, view: np.ndarray, patches: np.ndarray) -> Atlas:
    """Each region offers its sites the coefficients of the patch in it that fits worst."""
    sites, columns = atlas.land.sites, atlas.land.blocks[view].ravel()
    regions = sites.connected(atlas.labels[view])
    cells = sites.connected(np.array([regions, patches]))
    steps, gains = _own_steps(atlas, columns, cells)
    owners = np.empty(len(gains), int)
    owners[cells] = regions
    order = np.lexsort([gains, owners])
    steps = steps[order[np.r_[np.diff(owners[order]) > 0, True]]]
    offered = atlas.labels.copy()
    offered[view] = atlas.counts[view, None] + regions
    for last in (False, True):
        values = atlas.theta.copy()
        values[columns] += steps[regions].T
        if not (taken := _takers(atlas, offered, values)).any():
            return atlas
        moved = atlas.but(
            labels=np.where(taken, offered, atlas.labels),
            theta=np.where(taken, values, atlas.theta),
        )
        if not last:
            steps += _own_steps(moved, columns, np.where(taken, regions, len(steps)), len(steps))[0]
    return atlas.redrawn(moved.labels, moved.theta)


def crossed(atlas: Atlas, other: Atlas) -> Atlas:
    """With the other's regions wherever they are the better."""
    offered = other.labels + atlas.counts[:, None]
    taken = _takers(atlas, offered, other.theta)
    return atlas.redrawn(
        np.where(taken, offered, atlas.labels), np.where(taken, other.theta, atlas.theta)
    )


def _own_steps(
    atlas: Atlas, columns: np.ndarray, cells: np.ndarray, count: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The step in those coefficients that each cell of sites would take alone, and its gain."""
    law, cell, count = atlas.law, cells[atlas.land.site], count or cells.max() + 1
    z = atlas.land.rows.transposed[1][columns]
    slope = law.slope[0, 0]
    curvature = law.curvature[0, 0]

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values, count)[:count]

    force = np.array([sums(slope * term) for term in z]).T
    information = np.array([[sums(curvature * a * b) for a in z] for b in z]).T
    # One typical row's information steadies a small cell.
    information += (curvature * z) @ z.T / len(slope) / 2 + 1e-12 * np.eye(len(z))
    steps = np.linalg.solve(information, force[:, :, None])[:, :, 0]
    gains = (steps * force).sum(1)
    if not law.linear:
        sizes = np.sqrt(np.einsum("ka,ab,kb->k", steps, z @ z.T / len(slope), steps))
        steps /= np.maximum(sizes / LONGEST_STEP, 1.0)[:, None]
    return steps, gains


def _takers(atlas: Atlas, labels: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Which sites should take the labels and the Θ that they are offered, all things together."""
    land, law, (heads, tails) = atlas.land, atlas.law, atlas.land.sites.edges
    asked = (labels != atlas.labels).any(0)
    rows = np.flatnonzero(asked[land.site])
    if not len(rows):
        return asked
    z, site = land.rows.transposed[1][:, rows], land.site[rows]
    eta = law.eta[0, 0, rows] + (z * (theta[:, site] - atlas.theta[:, site])).sum(0)
    losses = 2 * (law.log_density[0, 0, rows] - atlas.law_at(eta, rows).log_density[0, 0])
    near = np.flatnonzero(asked[heads] | asked[tails])
    heads, tails, price = heads[near], tails[near], land.border_cost * land.sites.weights[near] / 2
    (neither, second), (first, both) = (
        [(a[:, heads] != b[:, tails]).sum(0) * price for b in (atlas.labels, labels)]
        for a in (atlas.labels, labels)
    )
    costs = np.bincount(site, losses, len(asked)) + 1e-9
    costs += np.bincount(heads, both - neither + first - second, len(asked))
    costs += np.bincount(tails, both - neither - first + second, len(asked))
    # An edge that would rather be cut is taken as indifferent, which can only forgo a gain.
    ties = first + second - both - neither
    tied = (ties > 0) & asked[heads] & asked[tails]
    number = asked.cumsum() - 1
    taken = np.zeros_like(asked)
    taken[asked] = _cheapest_set(costs[asked], number[heads[tied]], number[tails[tied]], ties[tied])
    return taken


def _cheapest_set(
    costs: np.ndarray, heads: np.ndarray, tails: np.ndarray, ties: np.ndarray
) -> np.ndarray:
    """The set of nodes with the least sum of their costs and of the ties that it cuts."""
    arcs, room = cuts.arcs(len(costs), heads, tails), ties.repeat(2)
    excess, heights = -costs, np.empty(len(costs), np.int64)
    while not cuts.push(*arcs, room, excess, 1e-12, heights):
        pass
    return heights >= len(costs)
