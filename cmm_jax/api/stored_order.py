"""Resuming a checkpoint whose arrays follow another order of the levels than a new run would take."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Any

from cmm_jax.data.encode import encode_table
from cmm_jax.data.levels import SORTED
from cmm_jax.runtime.hosts import on_first_host
from cmm_jax.storage.checkpoints import MANIFEST
from cmm_jax.storage.manifest import hash_data, read_manifest


def with_stored_order(table: Any, checkpoint: Any, table_options: dict[str, Any]) -> dict[str, Any]:
    """The table options, with sorted levels if the checkpoint was begun so, as release 0.1 began all."""
    if not isinstance(checkpoint, str | os.PathLike) or table_options.get("levels") is not None:
        return table_options
    stored = on_first_host(lambda: _stored_hash(Path(checkpoint).expanduser())).decode()
    earlier: dict[str, Any] = table_options | {"levels": SORTED}
    return earlier if stored and stored == hash_data(encode_table(table, **earlier)) else table_options


def _stored_hash(folder: Path) -> bytes | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # the checkpoint reports these
        return str(read_manifest((folder / MANIFEST).read_bytes())["data"]).encode()
    return None
