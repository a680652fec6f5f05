"""Annealed importance sampling, from the posterior down to the prior and up again.

A chain lags behind its target, so the way down overestimates the log marginal likelihood and the way up
underestimates it (Grosse, Ghahramani and Adams, 2015). With a small lag the two errors are equal.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.step import Replica, Setting, log_likelihood, step
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import SEGMENT_DRAWS, Walker, draws_at_once
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.devices import map_chains
from cmm_jax.runtime.fast_keys import fast_key
from cmm_jax.runtime.shapes import pad_to

_LEAST_EXCHANGE_POWER = 0.3  # lower down, the listed blocks are no likelier than any others


def anneal(
    target: Target, walkers: list[Walker], setting: Setting, n_steps: int, progress: Callable[[float], None]
) -> tuple[float, float]:
    """The log marginal likelihood and its standard error, from `walkers` at the posterior."""
    rising = _schedule(target.rows.weights.sum(), n_steps)
    at_prior = np.zeros(n_steps // 8)
    paths = (rising[::-1], np.concatenate([at_prior, rising]))
    at_once, totals = draws_at_once(target, 1), np.zeros((2, len(walkers)))
    for way, path in enumerate(paths):
        for first in range(0, len(path) - 1, at_once):
            powers = path[first : first + at_once + 1]
            shared = (
                setting._replace(jumps=None),
                pad_to(powers, (SEGMENT_DRAWS + 1,)),
                np.array(len(powers) - 1),
            )
            results = map_chains(follow, target.shape, walkers, shared)
            walkers = [walker for walker, _ in results]
            totals[way] += [gain for _, gain in results]
            progress((way + first / len(path)) / 2)
    down, up = -totals[0], totals[1]
    # Normal totals would have the gap between their means as their variance. A gap beyond that is a sign
    # of a change of phase, which may hold up one way more than the other.
    variance = totals.var(axis=1, ddof=1).mean()
    # Where the lag is small the gap is mostly noise, so only what exceeds two standard errors counts.
    gap = down.mean() - up.mean() - 2 * np.sqrt(2 * variance / len(walkers))
    # Where the two ways do not even overlap, the truth may lie anywhere between them.
    unexplained = max(0.0, gap - 2 * variance, down.min() - up.max())
    error = np.hypot(np.sqrt(max(gap, variance) / totals.size), unexplained / 4)
    return float((down.mean() + up.mean()) / 2 + _log_constant_at_zero(target)), float(error)


def follow(
    shape: SweepShape, walker: Walker, shared: tuple[Setting, Float[Array, " powers"], Array]
) -> tuple[Walker, Float[Array, ""]]:
    """A step at each power, and the total gain in log-likelihood from each power to the next."""
    setting, powers, n_steps = shared

    def one_step(number: Array, carry: tuple[Replica, Array]) -> tuple[Replica, Array]:
        key, exchanges = jax.random.fold_in(fast_key(walker.key), walker.n_steps + number), setting.exchanges
        if exchanges is not None:
            exchanges = exchanges._replace(
                n_listed=exchanges.n_listed * (powers[number] > _LEAST_EXCHANGE_POWER)
            )
        replica = step(key, carry[0], setting._replace(exchanges=exchanges), shape, powers[number])
        here, there = jax.lax.map(
            lambda power: log_likelihood(replica, setting.data, power), powers[number + jnp.arange(2)]
        )
        return replica, carry[1] + there - here

    replica, gain = jax.lax.fori_loop(0, n_steps, one_step, (walker.replica, jnp.zeros(())))
    return Walker(walker.key, walker.n_steps + n_steps, replica), gain


def _schedule(n_rows: float, n_steps: int) -> Float[np.ndarray, " powers"]:
    """Half the steps are even in the power, where classes form, and half in its log, where masses narrow."""
    powers = np.expm1(np.linspace(0, np.log1p(n_rows), 4096)) / n_rows
    distance = powers + np.linspace(0, 1, len(powers))
    return np.interp(np.linspace(0, 2, n_steps + 1), distance, powers / powers[-1])


def _log_constant_at_zero(target: Target) -> float:
    """At power 0 each class of a row, and each way to fill its gaps, counts 1."""
    codes, weights = target.rows[:2]
    n_allowed = target.rows.allowed(target.n_classes).sum(axis=1)
    return float(weights @ (np.log(n_allowed) + (codes == MISSING) @ np.log(target.plan.n_levels)))
