"""Release 0.1, taken from the repository's history and run in a process of its own."""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cmm_jax as cmm
from validation.journal import Record

COMMIT = "f862126"
_ROOT = Path(__file__).parents[1]


@contextmanager
def released(task: str) -> Iterator[Callable[..., Record]]:
    """Yields a function that has the release do a job of `known_groups`."""
    archive = subprocess.run(
        ["git", "archive", COMMIT, "cmm_jax"], cwd=_ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        raise cmm.CmmError(f"The comparison needs a clone whose history holds commit {COMMIT}.")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        with subprocess.Popen(
            [sys.executable, "-P", "-m", "validation.known_groups"],
            env=os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(_ROOT)])},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:

            def work(**job: Any) -> Record:
                print(json.dumps([task, job]), file=process.stdin, flush=True)
                return json.loads(process.stdout.readline())

            yield work
