"""The default fit, beside the latent class model, the paper's search and another checkout."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.checkouts import checkouts
from benchmarks.measure import Figure
from benchmarks.tables import public_path
from cmm_jax.inference.search.outcome import tie_margin
from validation.datasets import DATA_SETS
from validation.models import LATENT_CLASS, MODEL_OPTIONS, PAPER

_SLOW = ("mushroom", "dna")  # minutes each; the validation times them
_PAPER, _LATENT_CLASS = MODEL_OPTIONS[PAPER], MODEL_OPTIONS[LATENT_CLASS]
# A first fit that is cut short does the compiling. The script uses only what every release has.
_TIME_FITS = """
import json, sys, time, cmm_jax
for path, left_out, most, options in json.loads(sys.argv[1]):
    table = cmm_jax.read_table(path, missing="?").drop(columns=left_out)
    cmm_jax.fit(table, range(1, most + 1), max_seconds=0.01, progress=False, **options)
    started = time.perf_counter()
    fit = cmm_jax.fit(table, range(1, most + 1), progress=False, **options)
    print(json.dumps([time.perf_counter() - started, fit.ebic]), flush=True)
"""


class Run(NamedTuple):
    seconds: float
    ebic: float


def default(quick: bool) -> Iterator[Figure]:
    """a compiled default fit over 1 to 6 classes, against the latent class model and CMM_BASELINE"""
    names = ["values"] if quick else [name for name in DATA_SETS if name not in _SLOW]
    ours, plain = _runs(names, {}, quick), _runs(names, _LATENT_CLASS, quick)
    for name in names:
        yield Figure(f"{name}: default", ours[name].seconds, "s")
        yield Figure(f"{name}: latent class model", plain[name].seconds, "s")
    yield Figure("default / latent class model, median", _median_ratio(ours, plain), "times", at_most=5)
    with checkouts(os.environ.get("CMM_BASELINE")) as folders:
        if "baseline" in folders:
            yield from _against(_runs(names, {}, quick, folders["baseline"]), ours)


def _against(theirs: dict[str, Run], ours: dict[str, Run]) -> Iterator[Figure]:
    for name, run in theirs.items():
        yield Figure(f"{name}: time / the baseline's", ours[name].seconds / run.seconds, "times")
        label = f"{name}: extended BIC less the baseline's"
        yield Figure(label, ours[name].ebic - run.ebic, at_most=round(tie_margin(run.ebic), 1))
    yield Figure("time / the baseline's, median", _median_ratio(ours, theirs), "times")


def gibbs(quick: bool) -> Iterator[Figure]:
    """the paper's model over 1 to 6 classes: `sweeps=200` against the default search, both compiled"""
    names = ["seabirds"] if quick else ["seabirds", "acute", "votes"]
    host, chains = _runs(names, _PAPER, quick), _runs(names, _PAPER | {"sweeps": 4 if quick else 200}, quick)
    for name in names:
        yield Figure(f"{name}: default search", host[name].seconds, "s")
        yield Figure(f"{name}: sweeps", chains[name].seconds, "s")
        yield Figure(f"{name}: extended BIC, sweeps less default", chains[name].ebic - host[name].ebic)


def _runs(
    names: list[str], options: dict[str, Any], quick: bool, checkout: Path = Path(__file__).parents[1]
) -> dict[str, Run]:
    jobs = [[str(public_path(name)), DATA_SETS[name].left_out, 2 if quick else 6, options] for name in names]
    command = [sys.executable, "-W", "ignore", "-c", _TIME_FITS, json.dumps(jobs)]
    # With -c, the working folder comes first in the path.
    lines = subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, check=True).stdout.splitlines()
    return {name: Run(*json.loads(line)) for name, line in zip(names, lines, strict=True)}


def _median_ratio(ours: dict[str, Run], others: dict[str, Run]) -> float:
    return statistics.median(ours[name].seconds / others[name].seconds for name in ours)
