"""Compiled kernels behind one interface, with a plain torch reference."""

from fusiontorch._kernels.components import fused_labels
from fusiontorch._kernels.dispatch import Sweep, prox

__all__ = ["Sweep", "fused_labels", "prox"]
