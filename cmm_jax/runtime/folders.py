"""A folder of results: one command uses it at a time, and its files change together or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from cmm_jax.errors import CmmError
from cmm_jax.runtime.atomic import PathLike, cannot_write, check_output, remove_abandoned_scratch

_WRITING, _READY, _OLD = ".cmm-writing", ".cmm-ready", ".cmm-old"
_LOCK = ".cmm.lock"  # outside the pattern of scratch files, which are deleted while the folder is held


@contextlib.contextmanager
def claimed(path: PathLike) -> Iterator[Path]:
    """Hold the folder, and tidy up after a killed command. One that is made here and left empty goes."""
    folder = Path(path).expanduser()
    with contextlib.ExitStack() as stack:
        try:
            made = [one for one in (folder, *folder.parents) if not one.exists()]
            folder.mkdir(parents=True, exist_ok=True)
            stack.callback(_remove_empty, made)
            stack.enter_context(_locked(folder))
            _finish_swap(folder)
            remove_abandoned_scratch(folder)
        except OSError as error:
            raise cannot_write(folder, error) from error
        yield folder


def refuse_if_claimed(folder: Path) -> None:
    if (folder / _LOCK).exists():
        with _locked(folder):
            pass


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The lock ends with the process, so the file that a kill leaves behind is no claim."""
    lock, is_ours = filelock.FileLock(folder / _LOCK, fallback_to_soft=False), True
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise CmmError(
            f"{folder} is in use by another cmm command. Wait for it to end, or choose another folder."
        ) from None
    except (OSError, NotImplementedError) as error:  # no locks here; a changed file is still noticed
        is_ours = not isinstance(error, PermissionError)
    try:
        yield
    finally:
        # Before the release, or the next holder's file might go. Windows refuses, and deletes on release.
        with contextlib.suppress(OSError):
            if is_ours:
                (folder / _LOCK).unlink()
        lock.release()


def _remove_empty(folders: Sequence[Path]) -> None:
    with contextlib.suppress(OSError):
        for folder in folders:
            folder.rmdir()


class Replacement:
    """Files of a claimed folder that new ones will replace, unless someone changes them meanwhile."""

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self.folder = folder
        self._stamps = {name: _stamp(folder / name) for name in names}

    @property
    def paths(self) -> list[Path]:
        return [self.folder / name for name in self._stamps]

    @contextlib.contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield a folder in which to write all the files. They move in only if the block succeeds."""
        stage = self.folder / _WRITING
        try:
            stage.mkdir(parents=True)
            try:
                yield stage
            except CmmError as error:
                text = str(error).replace(f"{os.sep}{_WRITING}", "")
                raise CmmError(f"{text} The results in {self.folder} are as they were.") from error
            self._refuse_changed(stage)
            self._swap(stage)
        except OSError as error:
            raise cannot_write(self.folder, error) from error
        finally:
            shutil.rmtree(stage, ignore_errors=True)

    def _refuse_changed(self, stage: Path) -> None:
        for path in self.paths:
            if _stamp(path) not in (None, self._stamps[path.name]):
                kept = stage.rename(self.folder / f"results-{secrets.token_hex(3)}")
                raise CmmError(
                    f"Something else wrote {path} while this command ran, so nothing was replaced. "
                    f"The new results are in {kept}."
                )

    def _swap(self, stage: Path) -> None:
        """All old files leave before a new one comes, so the two are never seen side by side."""
        targets = {path.name: check_output(path, overwrite=True).resolve() for path in self.paths}
        existing = [name for name, target in targets.items() if target.exists()]
        for name in existing:
            shutil.copymode(targets[name], stage / name)
        ready, old = self.folder / _READY, self.folder / _OLD
        moves = [(stage, ready), *((targets[name], old / name) for name in reversed(existing))]
        moves += [(ready / name, target) for name, target in targets.items()]
        old.mkdir()
        done = []
        try:
            for source, target in moves:
                _move(source, target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                _move(target, source)
            old.rmdir()
            raise
        _finish_swap(self.folder)


def _move(source: Path, target: Path) -> None:
    shutil.move(source, target)  # a result may be a link to another disk


def _finish_swap(folder: Path) -> None:
    """Files that were ready when their command was killed move in. Half-written ones go."""
    for path in sorted((folder / _READY).glob("*")):
        _move(path, (folder / path.name).resolve())
    for name in (_READY, _OLD, _WRITING):
        shutil.rmtree(folder / name, ignore_errors=True)


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
