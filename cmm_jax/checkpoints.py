"""A folder of work in progress, from which a killed run resumes.

Every file is replaced atomically, and a file is written only after those that it names.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from cmm_jax import __version__
from cmm_jax.data.encode import Encoded
from cmm_jax.data.output import PathLike, atomic_path, check_output, write_text
from cmm_jax.errors import CmmError
from cmm_jax.hosts import is_first_host, on_first_host
from cmm_jax.inference.plan import Plan
from cmm_jax.packing import pack, unpack

Value = TypeVar("Value")

FORMAT = 1
MANIFEST = "checkpoint.json"
_PROGRESS = "progress"
_LEAST_PAUSE = 3.0  # seconds between two saves
_PAUSE_PER_SAVE_TIME = 20  # so that a slow disk takes at most 5% of the time
_LONGEST_SETTING = 80
_REMEDY = "Delete the folder to start afresh, or choose another."


class Checkpoint:
    """With `folder` None nothing is saved. On several hosts only the first needs to see the folder."""

    def __init__(self, folder: PathLike | None, encoded: Encoded, plan: Plan, **settings: Any) -> None:
        """Claim the folder, or check that it is this run's. `settings` is what else shapes the result."""
        if not isinstance(folder, str | os.PathLike | None) or folder == "":
            raise CmmError(f"`checkpoint` must be the path of a folder; got {folder!r}.")
        self.folder = None if folder is None else Path(folder).expanduser()
        self._batches: list[str] = []
        self._n_saved = 0
        self._next_save = 0.0
        if self.folder is not None:
            manifest = _manifest(encoded, plan, settings)
            on_first_host(lambda folder=self.folder: _claim(folder, manifest))  # type: ignore[misc]

    def remember(self, name: str, compute: Callable[[], Value]) -> Value:
        """The value saved under `name`. If there is none, it is computed and saved."""
        value = self._read(name)
        if value is None:
            value = compute()
            self._write(name, value)
        return value

    def resume(self) -> tuple[Any, list[Any]]:
        """The state and the records of the last `save`; None and no records if there was none."""
        state, self._batches = self._read(_PROGRESS) or (None, [])
        records = []
        for name in self._batches:
            batch = self._read(name)
            if batch is None:
                raise self._damaged(name, "is missing")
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

    def _read(self, name: str) -> Any:
        if self.folder is None:
            return None
        path = self.folder / f"{name}.npz"
        packed = on_first_host(lambda: _read_file(path))
        try:
            return unpack(packed) if packed else None
        except (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile) as error:
            raise self._damaged(name, "cannot be read") from error

    def _damaged(self, name: str, fault: str) -> CmmError:
        return CmmError(f"The checkpoint in {self.folder} is damaged: {name}.npz {fault}. {_REMEDY}")


def remove_checkpoint(folder: Path) -> None:
    """Delete a checkpoint's own files, in an order that leaves it usable if this is cut short."""
    with contextlib.suppress(OSError):
        for pattern in (f"{_PROGRESS}.npz", "*.npz", ".cmm-*", MANIFEST):
            for path in folder.glob(pattern):
                path.unlink()
        folder.rmdir()


def _hash_data(encoded: Encoded) -> str:
    """SHA-256 of all that the model sees: names, levels, codes and weights. The file's form plays no part."""
    variables = [(variable.name, list(variable.levels)) for variable in encoded.codebook.variables]
    digest = hashlib.sha256(json.dumps([variables, len(encoded.codes)]).encode())
    digest.update(np.ascontiguousarray(encoded.codes, "<i2").data)
    digest.update(np.ascontiguousarray(encoded.weights, "<f8").data)
    return digest.hexdigest()


def _manifest(encoded: Encoded, plan: Plan, settings: Mapping[str, Any]) -> dict[str, Any]:
    planned = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
    planned |= planned.pop("limits")._asdict() | {"blocks": plan.blocks and plan.blocks.blocks}
    return {
        "format": FORMAT,
        "version": __version__,
        "data": _hash_data(encoded),
        "settings": {name: _as_text(value) for name, value in {**settings, **planned}.items()},
    }


def _as_text(setting: Any) -> str:
    text = repr(jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), setting))
    return (
        text if len(text) <= _LONGEST_SETTING else f"sha256:{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    )


def _claim(folder: Path, manifest: dict[str, Any]) -> None:
    path = check_output(folder / MANIFEST, overwrite=True)
    if path.exists():
        if difference := _difference(_read_file(path), manifest):
            raise CmmError(f"The checkpoint in {folder} {difference}. {_REMEDY}")
    elif any(folder.glob("[!.]*")):
        raise CmmError(f"{folder} holds files but no checkpoint. Choose a new or empty folder.")
    else:
        write_text(path, json.dumps(manifest, indent=2) + "\n")


def _difference(text: bytes, manifest: dict[str, Any]) -> str | None:
    """Why the saved manifest is not this run's, if it is not."""
    try:
        saved = json.loads(text)
        if (saved["format"], saved["version"]) != (FORMAT, __version__):
            return (
                f"has format {saved['format']} of cmm_jax {saved['version']}, "
                f"and this is format {FORMAT} of {__version__}"
            )
        if saved["data"] != manifest["data"]:
            return "was made from other data"
        old, new = dict(saved["settings"]), manifest["settings"]
    except (ValueError, KeyError, TypeError):
        return f"is damaged: {MANIFEST} cannot be read"
    if old.keys() != new.keys():
        return "belongs to another kind of run"
    changes = [f"`{name}` was {old[name]} and is now {new[name]}" for name in new if old[name] != new[name]]
    return f"was made with other settings: {'; '.join(changes)}" if changes else None


def _read_file(path: Path) -> bytes:
    """Empty if there is no such file."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise CmmError(f"Cannot read {path}: {error.strerror or error}.") from error
