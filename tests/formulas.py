"""The losses and penalties written out again in NumPy, and a brute-force prox."""

import numpy as np

from fusiontorch import losses, penalties


def profile(penalty, t):
    lam = penalty.lam.item()
    match penalty:
        case penalties.L1():
            return lam * t
        case penalties.L0():
            return lam * (t > 0)
        case penalties.MCP():
            g = penalty.gamma.item()
            return np.where(t <= g * lam, lam * t - t**2 / (2 * g), g * lam**2 / 2)
        case penalties.SCAD():
            g = penalty.gamma.item()
            middle = (2 * g * lam * t - t**2 - lam**2) / (2 * (g - 1))
            return np.select([t <= lam, t <= g * lam], [lam * t, middle], (g + 1) * lam**2 / 2)
        case penalties.TruncatedL1():
            return lam * np.minimum(t, penalty.tau.item())
        case penalties.Log():
            return lam * np.log(1 + t / penalty.eps.item())
    raise NotImplementedError(penalty)


def penalty_value(penalty, x):
    if penalty.grouping == "group":
        return profile(penalty, np.linalg.norm(x, axis=-1))
    return profile(penalty, np.abs(x)).sum(-1)


def loss_value(loss, eta, y):
    r = y - eta
    t = np.linalg.norm(r, axis=-1)
    match loss:
        case losses.Squared():
            return t**2 / 2
        case losses.L1():
            return t
        case losses.Huber():
            delta = loss.delta.item()
            return np.where(t <= delta, t**2 / 2, delta * (t - delta / 2))
        case losses.Quantile():
            return (r * (loss.tau.item() - (r < 0))).sum(-1)
        case losses.Tukey():
            c = loss.c.item()
            return c**2 / 6 * (1 - np.clip(1 - (t / c) ** 2, 0, None) ** 3)
        case losses.Logistic():
            return (np.logaddexp(0, eta) - y * eta).sum(-1)
        case losses.Poisson():
            return (np.exp(eta) - y * eta).sum(-1)
        case losses.Gamma():
            return (y * np.exp(-eta) + eta).sum(-1)
    raise NotImplementedError(loss)


def least_cost(cost, x, anchor):
    """The least of cost(u) on ever finer grids over the box between x and anchor (1-D or 2-D)."""
    low, high = np.minimum(x, anchor) - 0.5, np.maximum(x, anchor) + 0.5
    best = np.inf
    for _ in range(6):
        count = 2001 if len(x) == 1 else 101
        axes = [
            np.r_[np.linspace(a, b, count), s, t]
            for a, b, s, t in zip(low, high, x, anchor, strict=True)
        ]
        grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(x))
        costs = cost(grid)
        centre, width = grid[costs.argmin()], 2 * (high - low) / count
        best, low, high = min(best, costs.min()), centre - width, centre + width
    return best
