"""The folder that --out names."""

import os
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from fusiontorch._support.files import replacing

REPORT = "report.html"
ROWS = "rows.csv"
COEFFICIENTS = "coefficients.csv"
MODEL = "model.safetensors"
PREDICTIONS = "predictions.csv"


@dataclass(frozen=True)
class Folder:
    """Other files in it are left alone, and an input is never replaced."""

    path: Path
    overwrite: bool
    inputs: tuple[Path, ...]

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse now, and not after a long fit."""
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise ValueError(f"--out must name a folder, but {nearest} is not one.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"The folder {nearest} is not writable. Give --out another.")
        for target in filter(os.path.lexists, (self.path / name for name in names)):
            if target.exists() and any(p.exists() and target.samefile(p) for p in self.inputs):
                raise ValueError(f"The results would replace the input {target}. Change --out.")
            if target.is_dir():
                raise ValueError(f"{target} is a folder. Move it, or change --out.")
            if not self.overwrite:
                raise ValueError(f"{target} exists. Change --out, or add --overwrite.")

    def write(self, files: dict[str, bytes]) -> None:
        """No file takes its place until all are on the disk."""
        self.require_free(files)
        created = [p for p in (self.path, *self.path.parents) if not p.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            with ExitStack() as stack:
                for name, data in files.items():
                    stream = stack.enter_context(replacing(self.path / name))
                    stream.write(data)
                    stream.flush()
                    os.fsync(stream.fileno())
        except BaseException:
            with suppress(OSError):
                for folder in created:
                    folder.rmdir()
            raise
