"""Odd ships among simulated approaches to a port, by LoCO on dynamic time warping distances.

It needs the dtaidistance package.
"""

import numpy as np
from dtaidistance import dtw_ndim

import fusiontorch as ft

rng = np.random.default_rng(0)


def approach(bend: float, spread: float, detour: float = 0.0) -> np.ndarray:
    """Positions (steps, 2) along a lane, at the ship's own pace."""
    progress = np.linspace(0, 1, rng.integers(25, 40)) ** rng.uniform(0.8, 1.25)
    across = (bend + spread * rng.uniform(-1, 1)) * np.sin(np.pi * progress)
    across += detour * np.exp(-(((progress - 0.6) / 0.1) ** 2))
    return np.column_stack([3 * (1 - progress), across])


# A busy, narrow lane and a quiet, wide one. The last three ships leave theirs.
ships = [approach(1.0, 0.05) for _ in range(60)] + [approach(-1.0, 0.4) for _ in range(30)]
ships += [approach(1.0, 0.05, detour=0.4), approach(-1.0, 0.4, detour=-1.2), approach(0.1, 0.0)]

model = ft.LoCO((8, 20), metric="precomputed").fit(
    dtw_ndim.distance_matrix_fast(ships, parallel=False)
)
p_values = model.p_values()
for ship in model.scores_.argsort()[::-1][:5]:
    print(f"ship {ship}: score {model.scores_[ship]:.2f}, p-value {p_values[ship]:.3f}")
