"""How long a run of chains is: the options, checked, and the rule that ends it."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

from cmm_jax.arguments import positive, whole_number
from cmm_jax.errors import CmmError
from cmm_jax.inference.posterior.protocol import Lengths
from cmm_jax.results.posterior.diagnostics import MIN_ESS
from cmm_jax.runtime.hosts import on_first_host

DEFAULT_DRAWS = 1000
_MOST_SWEEPS = 10**8  # of one chain: days, on the smallest table
_MOST_THIN = 10**5
_DEFAULT_SECONDS = 240.0  # of one core, as `Chains.step_seconds` counts them
_DEFAULT_GROWTH, _ASKED_GROWTH = 64, 256  # times `draws`


class Clock:
    """The time left of `max_seconds`. All hosts go by the first one's clock, so that they stop together."""

    def __init__(self, max_seconds: Any) -> None:
        self.limit = None if max_seconds is None else positive(max_seconds, "max_seconds")
        self._started = time.monotonic()

    @property
    def share_used(self) -> float:
        return 0.0 if self.limit is None else (time.monotonic() - self._started) / self.limit

    def is_past(self, share: float = 1.0) -> bool:
        return self.limit is not None and bool(on_first_host(lambda: b"+" * (self.share_used >= share)))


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
