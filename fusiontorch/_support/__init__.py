"""Checks, errors and guards that every layer uses."""
