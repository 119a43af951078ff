"""The file: arrays in safetensors, under a header with the format, the model and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from sklearn.utils.validation import check_is_fitted

import fusiontorch
from fusiontorch._state.migrations import FORMAT
from fusiontorch._storage.decoding import Decoder
from fusiontorch._storage.encoding import Encoder
from fusiontorch._storage.names import ESTIMATORS
from fusiontorch._support.files import replacing

_KEY = "fusiontorch_format"


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Store a fitted estimator, so that `load` opens it in this and every later release.

    A file at `path` is replaced only once the new one is whole. The file holds no code, so an
    argument that is your own class or function cannot be stored. It does hold results for each
    row, from which the data can be partly recovered.

    Examples:
        >>> import tempfile, fusiontorch as ft
        >>> model = ft.LoCO(3).fit([[0.0], [1.0], [2.0], [3.0], [9.0]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ft.save(model, f"{folder}/model.safetensors")
        ...     ft.load(f"{folder}/model.safetensors")
        LoCO(n_neighbors=3)
    """
    data, target = model_bytes(model), Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file, such as model.safetensors.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    with replacing(target) as stream:
        stream.write(data)


def model_bytes(model: Any) -> bytes:
    """The contents of the file."""
    if type(model) not in ESTIMATORS.values():
        raise TypeError(
            f"save takes a fitted {', '.join(ESTIMATORS)}, and then the path; got a "
            f"{type(model).__name__}."
        )
    check_is_fitted(model)
    encoder = Encoder()
    tree = json.dumps(encoder.estimator(model), separators=(",", ":"), allow_nan=False)
    header = {
        _KEY: str(FORMAT),
        "written_by": fusiontorch.__version__,
        "model": tree,
        "sha256": _checksum(tree, encoder.arrays),
    }
    return safetensors.numpy.save(encoder.arrays, header)


def load(path: str | os.PathLike[str]) -> Any:
    """Open an estimator that `save` stored. No code from the file is run.

    Raises:
        ValueError: if the file is damaged, is no model, or has a newer format than this release.
    """
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name the model's file in it.")
    Path(path).open("rb").close()  # Python's own errors name the file and the cause
    damaged = f"{path} is damaged, or is not a model saved by fusiontorch"
    cure = "Restore it from a copy, or fit and save the model again."
    try:
        with safetensors.safe_open(Path(path), "numpy") as file:
            header = file.metadata() or {}
            if (version := int(header[_KEY])) <= FORMAT:
                arrays = {name: file.get_tensor(name) for name in list(file.keys())}
    except (safetensors.SafetensorError, KeyError, OSError, TypeError, ValueError):
        raise ValueError(f"{damaged}. {cure}") from None
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer fusiontorch; this one reads up to format "
            f"{FORMAT}. Upgrade fusiontorch."
        )
    if version < 1 or header.get("sha256") != _checksum(header.get("model", ""), arrays):
        raise ValueError(f"{damaged}: its checksum is wrong. {cure}")
    try:
        return Decoder(arrays).estimator(json.loads(header["model"]), version)
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{damaged} ({error!r}). {cure}") from error


def _checksum(tree: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(tree.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {list(array.shape)}".encode())
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()
