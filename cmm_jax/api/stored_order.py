"""Resuming a checkpoint that an earlier release began, which read the table in another way."""

from __future__ import annotations

import contextlib
import itertools
import os
from pathlib import Path
from typing import Any

from cmm_jax.data.encode import ONLY_WARN, encode_table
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

    Earlier releases counted the rows with no answer and kept skips as answers. The first sorted levels.
    """
    stored = _stored(checkpoint, "data")
    skips = [{}, {"follow_ups": ONLY_WARN}] if table_options.get("follow_ups") is None else [{}]
    orders = [{}, {"levels": SORTED}] if table_options.get("levels") is None else [{}]
    for order, skip, counting in itertools.product(
        orders if stored else (), skips, [{}, {COUNT_UNANSWERED: True}]
    ):
        options = table_options | order | skip | counting
        with contextlib.suppress(CmmError):  # the run itself reports it
            study = StudyReader(table, options, covariates)
            if stored == hash_data(study.read(encode_table(table, **study.table_options))[0]):
                return options
    return table_options


def began_before_sharing(checkpoint: Any) -> bool:
    """Whether a run was begun by a release that knew only the paper's model."""
    return _stored(checkpoint, "algorithm") in ("1", "2")


def _stored(checkpoint: Any, entry: str) -> str:
    """An entry of the manifest as text, which is empty if there is none."""

    def read() -> bytes | None:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # the checkpoint reports these
            return str(read_manifest((Path(checkpoint).expanduser() / MANIFEST).read_bytes())[entry]).encode()
        return None

    return on_first_host(read).decode() if isinstance(checkpoint, str | os.PathLike) else ""
