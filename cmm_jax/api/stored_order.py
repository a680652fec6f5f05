"""Resuming a checkpoint that an earlier release began, which read the table in another way."""

from __future__ import annotations

import contextlib
import itertools
import os
from pathlib import Path
from typing import Any

from cmm_jax.data.encode import encode_table
from cmm_jax.data.levels import SORTED
from cmm_jax.data.study.reading import COUNT_UNANSWERED, StudyReader
from cmm_jax.errors import CmmError
from cmm_jax.runtime.hosts import on_first_host
from cmm_jax.storage.checkpoints import MANIFEST
from cmm_jax.storage.manifest import hash_data, read_manifest


def with_stored_order(
    table: Any, checkpoint: Any, table_options: dict[str, Any], covariates: Any = None
) -> dict[str, Any]:
    """The options for a `StudyReader` with which the checkpoint was begun.

    Earlier releases counted the rows with no answer, and release 0.1 also sorted all levels.
    """
    if not isinstance(checkpoint, str | os.PathLike):
        return table_options
    stored = on_first_host(lambda: _stored_hash(Path(checkpoint).expanduser())).decode()
    orders = [{}, {"levels": SORTED}] if table_options.get("levels") is None else [{}]
    for order, counting in itertools.product(orders if stored else (), [{}, {COUNT_UNANSWERED: True}]):
        options = table_options | order | counting
        with contextlib.suppress(CmmError):  # the run itself reports it
            study = StudyReader(table, options, covariates)
            if stored == hash_data(study.read(encode_table(table, **study.table_options))[0]):
                return options
    return table_options


def _stored_hash(folder: Path) -> bytes | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # the checkpoint reports these
        return str(read_manifest((folder / MANIFEST).read_bytes())["data"]).encode()
    return None
