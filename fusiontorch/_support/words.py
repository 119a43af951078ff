"""Numbers and lists as a person would write them."""

from typing import Any

import numpy as np
import pandas as pd


def number(value: float, digits: int = 3) -> str:
    """To a few significant digits, and with an exponent only if it is tiny or huge."""
    if not np.isfinite(value):
        return "unknown"
    return f"{value:,.0f}" if 10**digits - 1 < abs(value) < 1e15 else f"{value:.{digits}g}"


def without_rounding(values: Any, scale: Any) -> Any:
    """With zero for what is only the rounding of numbers of that size, such as −2.2e-16."""
    return values * ~(abs(values) <= 1e-10 * scale) + 0.0


def count(n: int, noun: str) -> str:
    """Such as "1 row" and "2,000 rows"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listed(items: list[str], most: int = 8) -> str:
    """Such as "a, b and c"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell as text."""

    def spelt(value: Any) -> str:
        if isinstance(value, pd.Timestamp):
            return str(value).removesuffix(" 00:00:00")
        return number(value, 4) if isinstance(value, float) else str(value)

    return table.map(spelt)
