"""What run.json says of a run: enough to repeat it."""

from __future__ import annotations

import hashlib
import os
import platform
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jax

from cmm_jax import __version__
from cmm_jax.cli.batch.config import Config
from cmm_jax.errors import CmmError

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "arviz")


def describe_work(config: Config) -> dict[str, Any]:
    """What was asked for. Two runs with the same description do the same work."""
    example = Path(str(resources.files("cmm_jax.data.example").joinpath("votes.csv")))
    options = {name: list(one) if isinstance(one, range) else one for name, one in config.options.items()}
    return {
        "task": config.task,
        "config": config.written,
        "options": options,
        "data_sha256": _hash_file(config.data.get("file", example)),
        "model_sha256": config.model and _hash_file(config.model),
        "versions": {"cmm_jax": __version__, **{name: metadata.version(name) for name in _LIBRARIES}},
    }


def describe_machines() -> dict[str, Any]:
    return {
        "python": platform.python_version(),
        "system": platform.platform(),
        "xla_flags": os.environ.get("XLA_FLAGS", ""),
        "n_processes": jax.process_count(),
        "devices": [
            {"platform": device.platform, "kind": device.device_kind, "process": device.process_index}
            for device in jax.devices()
        ],
    }


def _hash_file(path: Path) -> str:
    try:
        if path.exists() and not path.is_file():
            raise CmmError(f"Cannot read {path}: a run that may be resumed needs a regular file.")
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        reason = error.strerror or error
        raise CmmError(f"Cannot read {path}: {reason}. Paths start from {Path.cwd()}.") from error
