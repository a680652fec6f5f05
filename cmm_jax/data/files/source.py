"""The bytes of a file or stream, unpacked."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

from cmm_jax.data.labels import listing
from cmm_jax.errors import CmmError
from cmm_jax.runtime.memory import require_memory

_PIECE_BYTES = 2**26
_BYTES_PER_FILE_BYTE = 8  # the file, its codes and the table, for one-letter labels
_UNPACKERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def source_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else str(source)
    return str(getattr(source, "name", "the input"))


def read_source(source: Any) -> bytes | str:
    """The content of a path, of an open file, or of standard input for "-". Text streams give text."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise CmmError("nothing is piped in. Give the name of a file.")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    try:
        if isinstance(source, io.TextIOBase):
            return source.read()
        if hasattr(source, "read"):
            return _unpacked(_read_all(source))
        if not isinstance(source, str | os.PathLike):
            raise CmmError(f"expected a path or an open file, got {type(source).__name__}.")
        with Path(source).expanduser().open("rb") as stream:
            return _unpacked(_read_all(stream))
    except OSError as error:
        raise CmmError(f"{error.strerror or error}.") from error
    except UnicodeError as error:
        raise CmmError(f"{error}. Pass the path, or open the file in binary mode.") from error


def _read_all(stream: Any) -> bytes:
    """In pieces, so that a file too large for memory is refused before it fills it."""
    pieces: list[bytes] = []
    while piece := stream.read(_PIECE_BYTES):
        pieces.append(piece)
        need = _BYTES_PER_FILE_BYTE * sum(map(len, pieces))
        require_memory(need, "reading it", "Keep fewer rows or columns in the file.")
    return b"".join(pieces)


def _unpacked(data: bytes) -> bytes:
    try:
        for magic, unpack in _UNPACKERS.items():
            if re.match(magic, data):
                return _read_all(unpack(io.BytesIO(data)))
        return _unzipped(data) if data.startswith(b"PK\x03\x04") else data
    except CmmError:
        raise
    except _DAMAGE as error:
        raise CmmError(f"the compressed file is damaged or cut off ({error}).") from error


def _unzipped(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [name for name in archive.namelist() if not re.match(r"__MACOSX/|.*/$", name)]
        if "xl/workbook.xml" in members:
            return data
        if len(members) != 1:
            raise CmmError(
                f"it is an archive of {listing(members)}. Unpack the table, or save it as .xlsx or .csv."
            )
        with archive.open(members[0]) as stream:
            return _read_all(stream)
