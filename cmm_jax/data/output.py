"""Writing results safely: checked early, replaced atomically, and harmless in a spreadsheet."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from cmm_jax.data.labels import as_number
from cmm_jax.errors import CmmError

PathLike = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@")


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
        raise _cannot_write(target, error) from error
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
        raise _cannot_write(target, error) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_csv(
    frame: pd.DataFrame, target: PathLike | TextIO, *, index: bool = False, overwrite: bool = False
) -> None:
    """Write to a stream, or atomically to a path, with no cell that a spreadsheet would run."""
    if isinstance(target, str | os.PathLike):
        with (
            atomic_path(target, overwrite=overwrite) as scratch,
            scratch.open("w", encoding="utf-8", newline="") as stream,
        ):
            write_csv(frame, stream, index=index)
        return
    safe = frame.reset_index(allow_duplicates=True) if index else frame.copy(deep=False)
    for place, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(place, safe.iloc[:, place].astype(object).map(_defused))
    safe.to_csv(target, index=False, header=[_defused(name) for name in safe.columns], lineterminator="\n")


def _defused(cell: Any) -> Any:
    """Text that would start a formula gets a leading apostrophe. Numbers such as -1 are left alone."""
    if not isinstance(cell, str):
        return cell
    text = cell.replace("\r\n", "\n").replace("\r", "\n")  # a bare CR is not quoted, and would start a row
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) and as_number(text) is None else text


def _scratch_name(folder: Path, suffix: str) -> Path:
    return folder / f".cmm-{secrets.token_hex(6)}{suffix}"


def _cannot_write(target: Path, error: OSError) -> CmmError:
    return CmmError(f"Cannot write {target}: {error.strerror or error}.")
