"""Coefficients that are constant over regions of a graph."""
