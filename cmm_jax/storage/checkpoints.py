"""A folder of work in progress, from which a killed run resumes.

Every file is replaced atomically, and a file is written only after those that it names.
"""

from __future__ import annotations

import contextlib
import functools
import operator
import os
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from cmm_jax.data.encode import Encoded
from cmm_jax.errors import CmmError
from cmm_jax.inference.plan import Plan
from cmm_jax.runtime.atomic import PathLike, atomic_path, check_output, write_text
from cmm_jax.runtime.hosts import is_first_host, on_first_host
from cmm_jax.storage.archive import pack, unpack
from cmm_jax.storage.manifest import FORMAT, Manifest, describe_run, difference, manifest_text, read_manifest

Value = TypeVar("Value")

MANIFEST = "checkpoint.json"
_PROGRESS = "progress"
_LEAST_PAUSE = 3.0  # seconds between two saves
_PAUSE_PER_SAVE_TIME = 20  # so that a slow disk takes at most 5% of the time
_REMEDY = "Delete the folder to start afresh, or choose another."


class Checkpoint:
    """With `folder` None nothing is saved. On several hosts only the first needs to see the folder."""

    def __init__(
        self, folder: PathLike | None, task: str, encoded: Encoded, plan: Plan, **settings: Any
    ) -> None:
        """Claim the folder, or check that it is this run's. `settings` is what else shapes the result."""
        if not isinstance(folder, str | os.PathLike | None) or folder == "":
            raise CmmError(f"`checkpoint` must be the path of a folder; got {folder!r}.")
        self.folder = None if folder is None else Path(folder).expanduser()
        self.notices: tuple[str, ...] = ()
        self.algorithm: int | None = None  # that with which a saved run began
        self._batches: list[str] = []
        self._n_saved = 0
        self._next_save = 0.0
        if self.folder is not None:
            manifest = describe_run(task, encoded, plan, settings)
            self.algorithm = int(on_first_host(partial(_claim, self.folder, manifest)))
            if self.algorithm != manifest["algorithm"]:
                self.notices = (
                    f"The checkpoint in {self.folder} was begun by a version of cmm_jax with another "
                    "algorithm. The run goes on from what is stored, and will differ from an unbroken one.",
                )

    def remember(
        self,
        name: str,
        compute: Callable[[], Value],
        rebuild: Callable[[Any], Value],
        store: Callable[[Value], Any] = lambda value: value,
        is_final: Callable[[Value], bool] = lambda _: True,
    ) -> Value:
        """The value saved under `name`, through `rebuild`. Or else it is computed, and saved if final."""
        value = self._read(name, rebuild)
        if value is None:
            value = compute()
            if is_final(value):
                self._write(name, store(value))
        return value

    def resume(
        self, rebuild_state: Callable[[Any], Value], rebuild_record: Callable[[Any], Any]
    ) -> tuple[Value | None, list[Any]]:
        """The state and the records of the last `save`; None and no records if there was none."""
        progress = self._read(_PROGRESS, lambda stored: (rebuild_state(stored[0]), list(stored[1])))
        state, self._batches = progress or (None, [])
        records = []
        for name in self._batches:
            batch = self._read(name, lambda stored: list(map(rebuild_record, stored)))
            if batch is None:
                raise _damaged(self.folder, f"{name}.npz", "is missing")
            records += batch
        self._n_saved = len(records)
        return state, records

    def save(self, state: Any, records: Sequence[Any], *, force: bool = False) -> None:
        """Unless the last save was a moment ago, save `state` and the new end of the growing `records`."""
        started = time.monotonic()
        if started < self._next_save and not force:
            return
        if len(records) > self._n_saved:
            name = f"records-{self._n_saved}-{len(records)}"
            self._write(name, list(records[self._n_saved :]))
            self._batches.append(name)
            self._n_saved = len(records)
        self._write(_PROGRESS, (state, self._batches))
        finished = time.monotonic()
        self._next_save = finished + max(_LEAST_PAUSE, _PAUSE_PER_SAVE_TIME * (finished - started))

    def _write(self, name: str, value: Any) -> None:
        if self.folder is not None and is_first_host():
            with atomic_path(self.folder / f"{name}.npz", overwrite=True) as path, path.open("wb") as stream:
                pack(value, stream)

    def _read(self, name: str, rebuild: Callable[[Any], Value]) -> Value | None:
        if self.folder is None:
            return None
        path = self.folder / f"{name}.npz"
        # The first byte tells a file that was cut to nothing from one that was never written.
        packed = on_first_host(lambda: b"+" + _read_file(path) if path.exists() else None)
        try:
            return rebuild(unpack(packed[1:])) if packed else None
        except MemoryError:
            raise
        except Exception as error:  # a changed byte makes zipfile and NumPy raise errors of many kinds
            raise _damaged(self.folder, path.name, "is cut off or altered") from error


def began_with(checkpoint: Any, *keys: str) -> str:
    """An entry of the manifest as text, which is empty if there is none."""

    def read() -> bytes | None:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # the checkpoint reports these
            manifest = read_manifest((Path(checkpoint).expanduser() / MANIFEST).read_bytes())
            return str(functools.reduce(operator.getitem, keys, manifest)).encode()
        return None

    return on_first_host(read).decode() if isinstance(checkpoint, str | os.PathLike) else ""


def remove_checkpoint(folder: Path) -> None:
    """Delete a checkpoint's own files, in an order that leaves it usable if this is cut short."""
    with contextlib.suppress(OSError):
        for pattern in (f"{_PROGRESS}.npz", "*.npz", ".cmm-*", MANIFEST):
            for path in folder.glob(pattern):
                path.unlink()
        folder.rmdir()


def _claim(folder: Path, manifest: Manifest) -> bytes:
    """Returns the number of the algorithm with which the run began."""
    path = check_output(folder / MANIFEST, overwrite=True)
    if not path.exists():
        if any(folder.glob("[!.]*")):
            raise CmmError(f"{folder} holds files but no checkpoint. Choose a new or empty folder.")
        write_text(path, manifest_text(manifest))
        return b"%d" % manifest["algorithm"]
    text = _read_file(path)
    try:
        saved = read_manifest(text)
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(folder, MANIFEST, "is cut off or altered") from error
    if saved["format"] > FORMAT:
        raise CmmError(
            f"The checkpoint in {folder} has format {saved['format']}, which is newer than this cmm_jax "
            f"can read ({FORMAT}). Upgrade cmm_jax."
        )
    if fault := difference(saved, manifest):
        raise CmmError(f"The checkpoint in {folder} {fault}. {_REMEDY}")
    if saved["format"] < FORMAT:  # each archive says its own format, so those already there stay as they are
        write_text(path, manifest_text(manifest | {"algorithm": saved["algorithm"]}), overwrite=True)
    return b"%d" % saved["algorithm"]


def _damaged(folder: Path | None, file: str, fault: str) -> CmmError:
    remedy = (
        f"Restore it, or delete {file} alone to do that part again."
        if file.startswith(("classes-", _PROGRESS))
        else "Restore it, or start afresh in another folder."
    )
    return CmmError(
        f"The checkpoint in {folder} is damaged: {file} {fault}. Its other files are kept. {remedy}"
    )


def _read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise CmmError(f"Cannot read {path}: {error.strerror or error}.") from error
