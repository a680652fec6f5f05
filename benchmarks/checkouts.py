"""This checkout beside an earlier commit."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.measure import Unavailable


@contextmanager
def checkouts(baseline: str | None) -> Iterator[dict[str, Path]]:
    """The folders that hold the package as it is now, and as it was at the commit `baseline`."""
    root = Path(__file__).parents[1]
    if not baseline:
        yield {"now": root}
        return
    with tempfile.TemporaryDirectory() as folder:
        packed = Path(folder, "baseline.zip")
        command = ["git", "archive", "--output", str(packed), "--end-of-options", baseline, "cmm_jax"]
        if (
            done := subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
        ).returncode:
            raise Unavailable(f"CMM_BASELINE must name a commit of this repository; {done.stderr.strip()}")
        shutil.unpack_archive(packed, folder)
        yield {"now": root, "baseline": Path(folder)}
