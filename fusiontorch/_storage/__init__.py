"""Saving fitted estimators as safetensors and JSON, with no pickle."""

from fusiontorch._storage.file import load, model_bytes, save

__all__ = ["load", "model_bytes", "save"]
