"""Ordered items: their search beside the default one, and how the cost of a given model grows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cmm_jax as cmm
from benchmarks.measure import Figure, Timing, first_and_warm, in_fresh_process, timed
from benchmarks.tables import public_path
from validation.datasets import questionnaire

_SCALE, _CLASSES = 5, 3


def search(quick: bool) -> Iterator[Figure]:
    """bfi over 1 to 6 classes in a new process, with and without ordered=True, compiling included"""
    public_path("bfi")
    default, ordered = (in_fresh_process(_fit_bfi, setting, quick) for setting in (None, True))
    yield Figure("default", default, "s")
    yield Figure("ordered", ordered, "s")
    yield Figure("ordered / default", ordered / default, "times", at_most=3)


def growth(quick: bool) -> Iterator[Figure]:
    """three classes with given scales of five items, from 2,000 rows and 20 items to ten times each"""
    n_rows, n_items = (100, 10) if quick else (2000, 20)
    base = in_fresh_process(_fit_given, n_rows, n_items)
    yield Figure("base, with compiling", base.first, "s")
    yield Figure("base, warm", base.warm, "s")
    for name, sizes in {"rows": (10 * n_rows, n_items), "items": (n_rows, 10 * n_items)}.items():
        grown = in_fresh_process(_fit_given, *sizes)
        yield Figure(
            f"ten times the {name} / base, with compiling", grown.first / base.first, "times", None, 15
        )
        yield Figure(f"ten times the {name} / base, warm", grown.warm / base.warm, "times", at_most=15)


def _fit_bfi(ordered: bool | None, quick: bool) -> float:
    table, most = (questionnaire("bfi").iloc[:200, :6], 2) if quick else (questionnaire("bfi"), 6)
    return timed(lambda: cmm.fit(table, range(1, most + 1), ordered=ordered, progress=False))[1]


def _fit_given(n_rows: int, n_items: int) -> Timing:
    rng = np.random.default_rng(0)
    shifts = rng.normal(0, 0.6, (_CLASSES, n_items))[rng.integers(_CLASSES, size=n_rows)]
    traits = rng.normal(size=(n_rows, n_items // _SCALE)).repeat(_SCALE, axis=1)
    leanings = shifts + 0.7 * (traits + rng.normal(size=traits.shape))
    table = pd.DataFrame(1 + np.searchsorted([-1.2, -0.4, 0.4, 1.2], leanings)).add_prefix("q")
    options = {"ordered": True, "blocks": np.reshape(table.columns, (-1, _SCALE)).tolist(), "progress": False}
    return first_and_warm(lambda: cmm.fit(table, _CLASSES, **options), repeats=1)[1]
