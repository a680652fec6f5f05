"""What missing values cost."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cmm_jax as cmm
from benchmarks.measure import Figure, first_and_warm, in_fresh_process
from benchmarks.tables import N_CLASSES, simulate

_SHARE = 0.2


def cost(quick: bool) -> Iterator[Figure]:
    """5,000 rows of 20 variables in 5 classes, complete and with 20% gaps, once compiled"""
    complete = pd.DataFrame(simulate(200 if quick else 5000, 20, paired=True))
    gappy = complete.mask(np.random.default_rng(1).random(complete.shape) < _SHARE)
    for name, work in (("fit", _fit), ("sample", _sample)):
        without, with_gaps = (in_fresh_process(work, table, quick) for table in (complete, gappy))
        yield Figure(f"{name}, complete", without, "s")
        yield Figure(f"{name}, with gaps", with_gaps, "s")
        yield Figure(f"{name}, with gaps / complete", with_gaps / without, "times", at_most=2)


def _fit(table: pd.DataFrame, quick: bool) -> float:
    return first_and_warm(lambda: cmm.fit(table, N_CLASSES, progress=False), 1 if quick else 3)[1].warm


def _sample(table: pd.DataFrame, quick: bool) -> float:
    """Of a fixed length, so that both tables get the same number of sweeps."""
    lengths = {"warmup": 10, "draws": 20} if quick else {"warmup": 100, "draws": 200}
    return first_and_warm(lambda: cmm.sample(table, N_CLASSES, progress=False, **lengths), 1)[1].warm
