"""The table inside a compressed file."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from fusiontorch._support.words import listed
from fusiontorch._tables import limits

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_STREAMS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def unpacked(data: bytes, wanted: str | None, notes: list[str]) -> tuple[bytes, str | None]:
    """The contents of a gzip, bzip2, xz or zip file. Any other file, or a workbook, is unchanged.

    `wanted` names the member of a zip file that has several; if not, it is returned for a workbook.
    """
    opener = next((own for magic, own in _STREAMS.items() if data.startswith(magic)), None)
    try:
        if opener is not None:
            return _read(opener(io.BytesIO(data))), wanted
        if data.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(data)):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if not _WORKBOOK_PARTS & set(archive.namelist()):
                name = _member(archive, wanted, notes)
                return _read(archive.open(name)), None if name.endswith(str(wanted)) else wanted
    except _DAMAGE as error:
        raise ValueError(
            f"The compressed file is damaged or has a password ({error}). Unpack it yourself."
        ) from None
    return data, wanted


def _read(stream: Any) -> bytes:
    """A small file can unpack to any size, so no more than the limit is taken."""
    with stream:
        data = stream.read(limits.MAX_BYTES + 1)
    limits.require_bytes(len(data), "So far, the unpacked file")
    return data


def _member(archive: zipfile.ZipFile, wanted: str | None, notes: list[str]) -> str:
    names = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir()
        and not any(part.startswith((".", "__MACOSX")) for part in member.filename.split("/"))
    ]
    if not names:
        raise ValueError("The zip file is empty. Pack it again, with the table.")
    chosen = [name for name in names if wanted in (name, PurePosixPath(name).name)]
    if len(names) == 1 or len(chosen) == 1:
        notes.append(f"Read {(chosen or names)[0]!r} from the zip file.")
        return (chosen or names)[0]
    raise ValueError(
        f"The zip file holds {listed(list(map(repr, names)))}. Name the table with --sheet."
    )
