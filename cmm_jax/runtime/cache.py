"""Compiled code kept between runs. On small data, compiling is most of the wait."""

from __future__ import annotations

import os
import tempfile
import warnings
from pathlib import Path

import jax
import platformdirs


def cache_folder() -> Path | None:
    """The folder that CMM_CACHE names, or the user's cache. None if it is "off" or cannot be written."""
    setting = os.environ.get("CMM_CACHE", "")
    if setting.lower() == "off":
        return None
    folder = Path(setting).expanduser() if setting else platformdirs.user_cache_path("cmm_jax")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what is in it gets executed
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def keep_compiled_code() -> None:
    """Switch on JAX's persistent cache, unless the user has set it up through JAX's own settings."""
    if jax.config.jax_compilation_cache_dir or (folder := cache_folder()) is None:  # type: ignore[attr-defined]
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a cut-off entry only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
