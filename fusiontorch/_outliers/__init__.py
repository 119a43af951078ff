"""Local outlier detection."""

from fusiontorch._outliers.loco import LoCO

__all__ = ["LoCO"]
