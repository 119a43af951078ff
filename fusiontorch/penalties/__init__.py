"""Penalties on differences between rows, on common coefficients and on shifts."""

from fusiontorch._support.operator import Interval
from fusiontorch.penalties._base import Penalty, Piece
from fusiontorch.penalties._l0 import L0
from fusiontorch.penalties._l1 import L1
from fusiontorch.penalties._log import Log
from fusiontorch.penalties._mcp import MCP
from fusiontorch.penalties._scad import SCAD
from fusiontorch.penalties._truncated_l1 import TruncatedL1

__all__ = ["L0", "L1", "MCP", "SCAD", "Interval", "Log", "Penalty", "Piece", "TruncatedL1"]
