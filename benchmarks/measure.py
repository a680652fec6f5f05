"""Clocks, fresh processes and the lines of the report."""

from __future__ import annotations

import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")


class Unavailable(Exception):
    """A data set or a peer that a measurement needs is not here."""


class Figure(NamedTuple):
    label: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    def line(self, *, judge: bool) -> str:
        digits = 0 if isinstance(self.value, int) else 1 if abs(self.value) >= 10 else 2
        text = f"  {self.label:<66}{self.value:>12,.{digits}f} {self.unit:<5}"
        if self.at_least is not None:
            target, met = f"at least {self.at_least:,g}", self.value >= self.at_least
        elif self.at_most is not None:
            target, met = f"at most {self.at_most:,g}", self.value <= self.at_most
        else:
            return text.rstrip()
        return f"{text} {target}" + (f": {'met' if met else 'SHORT'}" if judge else "")


class Timing(NamedTuple):
    """`first` includes compiling and `warm` does not. `first_ended` is on the clock that processes share."""

    first: float
    warm: float
    first_ended: float

    @property
    def compiling(self) -> float:
        return self.first - self.warm


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    started = time.perf_counter()
    result = work()
    return result, time.perf_counter() - started


def first_and_warm(work: Callable[[], Result], repeats: int = 3) -> tuple[Result, Timing]:
    """The warm time is the median of `repeats` further calls."""
    result, first = timed(work)
    ended = time.time()
    return result, Timing(first, statistics.median(timed(work)[1] for _ in range(repeats)), ended)


def in_fresh_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """Nothing is imported, compiled or allocated there beforehand."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore",)) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )
