"""Writing results safely: checked early and replaced atomically."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

import psutil

from cmm_jax.errors import CmmError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, *, overwrite: bool = False) -> Path:
    """Refuse a file that could not be written, or that exists unless `overwrite`. Creates nothing."""
    if not isinstance(path, str | os.PathLike):
        raise CmmError(f"Expected the path of a file to write; got {type(path).__name__}.")
    target = Path(path).expanduser()
    try:
        if target.is_dir():
            raise CmmError(f"Cannot write {target}: it is a folder. Give the name of a file.")
        if target.exists() and not target.is_file():
            raise CmmError(f"Cannot write {target}: it is not a regular file.")
        if target.exists() and not overwrite:
            raise CmmError(f"{target} exists. To replace it, pass overwrite=True (--overwrite).")
        folder = next(parent for parent in target.resolve().parents if parent.exists())
        if not folder.is_dir():
            raise CmmError(f"Cannot write {target}: {folder} is a file, not a folder.")
        for part in target.parts:
            with contextlib.suppress(FileNotFoundError):
                (folder / part).lstat()  # raises if the name is too long
        # Only a real attempt tells: permissions say nothing of read-only mounts.
        probe = _scratch_name(folder, "")
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise cannot_write(target, error) from error
    return target


@contextlib.contextmanager
def atomic_path(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds. Makes the folders."""
    target = check_output(path, overwrite=overwrite).resolve()
    scratch = _scratch_name(target.parent, target.suffix)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(check_output(target, overwrite=overwrite), scratch)
        scratch.replace(target)
    except OSError as error:
        raise cannot_write(target, error) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def remove_abandoned_scratch(folder: Path) -> None:
    """Delete the scratch files of processes that no longer run."""
    for path in folder.glob(".cmm-*"):
        found = re.fullmatch(r"\.cmm-[0-9a-f]{12}(?:-(\d{1,9}))?(\..*)?", path.name)
        if found and not (found[1] and psutil.pid_exists(int(found[1]))):
            with contextlib.suppress(OSError):
                path.unlink()


def _scratch_name(folder: Path, suffix: str) -> Path:
    return folder / f".cmm-{secrets.token_hex(6)}-{os.getpid()}{suffix}"


def cannot_write(target: Path, error: OSError) -> CmmError:
    return CmmError(f"Cannot write {target}: {error.strerror or error}.")
