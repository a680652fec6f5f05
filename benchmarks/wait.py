"""The wait at the command line."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.measure import Figure, first_and_warm, timed
from benchmarks.tables import public_path

_HEAVY = {"arviz", "numpyro", "matplotlib"}


def command(quick: bool) -> Iterator[Figure]:
    """whole commands; `cmm fit` is of the seabirds over 1 to 6 classes, at first with an empty cache"""
    yield Figure("cmm --help", timed(lambda: _python("-m", "cmm_jax", "--help"))[1], "s")
    starts = {"cmm --help": ("-m", "cmm_jax", "--help"), "import cmm_jax": ("-c", "import cmm_jax")}
    for name, arguments in starts.items():
        imported = {line.split()[-1] for line in _python("-X", "importtime", *arguments).splitlines()}
        yield Figure(f"{name}: ArviZ, NumPyro or Matplotlib loaded", len(imported & _HEAVY), at_most=0)
    table = (str(public_path("seabirds")), "--exclude", "subspecies")
    fit = ("-m", "cmm_jax", "fit", *table, "--classes", "2" if quick else "1-6")
    with tempfile.TemporaryDirectory() as cache:
        timing = first_and_warm(lambda: _python(*fit, CMM_CACHE=cache))[1]
    yield Figure("cmm fit, first run", timing.first, "s", at_most=20)
    yield Figure("cmm fit, later runs", timing.warm, "s", at_most=5)


def _python(*arguments: str, **environment: str) -> str:
    """What the command wrote to standard error."""
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stderr
