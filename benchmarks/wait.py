"""The wait in a new process."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.measure import Figure, first_and_warm, timed
from benchmarks.tables import public_path
from validation.datasets import DATA_SETS

_HEAVY = {"arviz", "numpyro", "matplotlib"}
_TWO_FITS = """
import sys, time, cmm_jax
table, ends = cmm_jax.read_table(sys.argv[1]), []
for _ in range(2):
    cmm_jax.fit(table, range(1, 4), exclude=sys.argv[2:], progress=False)
    ends.append(time.time())
print(*ends, file=sys.stderr)
"""


def start_up(quick: bool) -> Iterator[Figure]:
    """what a Python process pays beyond its work, from its launch to a fit over 1 to 3 classes"""
    with tempfile.TemporaryDirectory() as cache:
        first = _start_up("votes", cache)
        yield Figure("first process, votes", first, "s")
        for name in ("seabirds", "carcinoma")[: 1 if quick else None]:
            later = _start_up(name, cache)
            yield Figure(f"later process, {name}", later, "s", at_most=2)
            yield Figure(f"later process, {name} / first", later / first, "times", at_most=0.25)
    yield Figure("importing JAX and pandas alone", timed(lambda: _python("-c", "import jax, pandas"))[1], "s")


def _start_up(name: str, cache: str) -> float:
    """The work is the time of the same fit again."""
    arguments, launched = (str(public_path(name)), *DATA_SETS[name].left_out), time.time()
    first, second = map(float, _python("-W", "ignore", "-c", _TWO_FITS, *arguments, CMM_CACHE=cache).split())
    return first - launched - (second - first)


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
