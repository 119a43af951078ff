"""Heterogeneous-sample auto-grouping: subgroups in generalised linear models (Liu, 2021)."""
