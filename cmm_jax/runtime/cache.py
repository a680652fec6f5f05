"""The folder in which compiled programs are kept between runs. What is in it gets executed."""

from __future__ import annotations

import contextlib
import hashlib
import os
import stat
import tempfile
import time
import warnings
from pathlib import Path

import platformdirs

from cmm_jax.errors import CmmWarning

MOST_BYTES = 512 * 2**20
# Read on import, so that an upgrade under a running process cannot file old code under the new hash.
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
SOURCE_HASH = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()
_SUFFIX, _SCRATCH = ".cmm-program", ".cmm-partial"
_DIGEST_BYTES = 32
_ABANDONED_SECONDS = 3600


def cache_folder() -> Path | None:
    """The folder that CMM_CACHE names, or the user's cache. None if it is "off", unsafe or cannot be made."""
    setting = os.environ.get("CMM_CACHE", "")
    if setting.lower() == "off":
        return None
    try:
        folder = Path(setting).expanduser() if setting else platformdirs.user_cache_path("cmm_jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    except (OSError, RuntimeError):  # no home, or a read-only one
        return None
    warnings.warn(
        f"Compiled code is not kept in {folder}, because another user can write there. Make the folder "
        "yours alone (chmod 700), or name another in CMM_CACHE.",
        CmmWarning,
        stacklevel=1,
    )
    return None


def read_entry(folder: Path, key: str) -> bytes | None:
    """None if there is no such entry, or if it is damaged or someone else could have written it."""
    path = folder / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as stream:
            if not _is_private(os.fstat(stream.fileno())):
                return None
            digest, content = stream.read(_DIGEST_BYTES), stream.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries longest unused go first
    return content if digest == _digest(key, content) else None


def write_entry(folder: Path, key: str, content: bytes) -> None:
    """Atomically, so that processes may share the folder. A failure only means compiling again."""
    with contextlib.suppress(OSError):
        handle, scratch = tempfile.mkstemp(_SCRATCH, dir=folder)
        try:
            with open(handle, "wb") as stream:
                stream.write(_digest(key, content) + content)
            os.replace(scratch, folder / f"{key}{_SUFFIX}")
        finally:
            Path(scratch).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Only this module's own files are counted or deleted."""
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.suffix == _SCRATCH and status.st_mtime < time.time() - _ABANDONED_SECONDS:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has access lists instead, and a user's cache is private there
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
