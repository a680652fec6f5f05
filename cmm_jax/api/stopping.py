"""How long a run of chains is: the options, checked, and the rule that ends it."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from cmm_jax.arguments import positive, whole_number
from cmm_jax.errors import CmmError
from cmm_jax.inference.posterior.protocol import Lengths
from cmm_jax.results.posterior.diagnostics import MIN_ESS
from cmm_jax.runtime.hosts import on_first_host
from cmm_jax.runtime.threads import n_cores

DEFAULT_DRAWS = 1000
_MOST_SWEEPS = 10**8  # of one chain: days, on the smallest table
_MOST_THIN = 10**5
_DEFAULT_SECONDS = 240.0  # of one core, as `Chains.step_seconds` counts them
_FEWEST_USEFUL, _COMPILING = 300, 20  # draws, those of the warm-up too, and seconds
_DEFAULT_GROWTH, _ASKED_GROWTH = 64, 256  # times `draws`


class Clock:
    """The time left of `max_seconds`. All hosts go by the first one's clock, so that they stop together."""

    def __init__(self, max_seconds: Any) -> None:
        self.limit = None if max_seconds is None else positive(max_seconds, "max_seconds")
        self._started, self._allowed = time.monotonic(), functools.cache(self.left)

    @property
    def share_used(self) -> float:
        return 0.0 if self.limit is None else (time.monotonic() - self._started) / self.limit

    def left(self) -> float:
        if (limit := self.limit) is None:
            return math.inf
        return float(on_first_host(lambda: b"%f" % (limit * (1 - self.share_used))))

    def is_past(self, share: float = 1.0) -> bool:
        """The share is of the time that was left when this was first asked, which is after compiling."""
        return self.limit is not None and max(0.0, (1 - share) * self._allowed()) >= self.left()

    def part(self, share: float) -> Callable[[], float]:
        """What remains of this share of the time that is left."""
        for_others = 0.0 if self.limit is None else (1 - share) * max(0.0, self.left())
        return lambda: self.left() - for_others

    def about_the_length(self, step_seconds: float, lengths: Lengths, n_chains: int) -> list[str]:
        """A notice, if the time left is too short for any useful run. A step of one chain takes so long."""
        all_chains = step_seconds * lengths.thin * n_chains / min(n_chains, n_cores())
        whole = all_chains * (lengths.warmup + lengths.draws)
        if self.left() > min(whole, all_chains * _FEWEST_USEFUL) or jax.default_backend() != "cpu":
            return []
        return [
            f"`max_seconds` is {self.limit:g}, which is too short for a useful run on this table. The whole "
            f"run would need about {float(f'{whole + _COMPILING:.2g}'):,.0f} seconds here, with compiling. "
            "Raise the limit, or use fewer rows."
        ]


class Goal(NamedTuple):
    """A run goes on until its diagnostics pass, with this bulk ESS, or it is `longest` draws long."""

    ess: float
    longest: float


def check_lengths(warmup: Any, draws: Any, thin: Any, chains: Any, target_ess: Any) -> Lengths:
    ess = 0.0 if target_ess is None else positive(target_ess, "target_ess")
    n_chains = whole_number(chains, "chains", 1)
    lengths = Lengths(
        whole_number(warmup, "warmup", 0),
        max(DEFAULT_DRAWS, math.ceil(2 * ess / n_chains))
        if draws is None
        else whole_number(draws, "draws", 1),
        whole_number(thin, "thin", 1, _MOST_THIN),
    )
    if (sweeps := (lengths.warmup + lengths.draws) * lengths.thin) > _MOST_SWEEPS:
        raise CmmError(
            f"`warmup` {lengths.warmup:,}, `draws` {lengths.draws:,} and `thin` {lengths.thin:,} make "
            f"{sweeps:,} sweeps a chain, and the limit on time and memory is {_MOST_SWEEPS:,}. Lower them."
        )
    if ess > 0.8 * n_chains * lengths.draws:
        raise CmmError(
            f"`target_ess` is {ess:,.0f}, which {n_chains * lengths.draws:,} draws can hardly be worth. "
            "Leave `draws` out, or raise it."
        )
    return lengths


def set_goal(seconds: float, lengths: Lengths, target_ess: float | None, clock: Clock) -> Goal:
    """Unasked, a run grows only while that is cheap. A step of all chains takes so many `seconds`."""
    ess = MIN_ESS if target_ess is None else target_ess
    if clock.limit is not None:
        return Goal(ess, math.inf)
    if target_ess is not None:
        return Goal(ess, _ASKED_GROWTH * lengths.draws)
    affordable = _DEFAULT_SECONDS / (seconds * lengths.thin)
    return Goal(ess, min(_DEFAULT_GROWTH * lengths.draws, affordable))
