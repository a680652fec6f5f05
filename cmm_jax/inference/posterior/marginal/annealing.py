"""Annealed importance sampling, from the posterior down to the prior and up again.

A chain lags behind its target, so the way down overestimates the log marginal likelihood and the way up
underestimates it (Grosse, Ghahramani and Adams, 2015). With a small lag the two errors are equal.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.kernels.compose import step
from cmm_jax.inference.posterior.kernels.likelihood import log_joint, summed_out
from cmm_jax.inference.posterior.kernels.state import Info, Setting, State
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, segments
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.shapes import pad_to, rung

_LEAST_EXCHANGE_POWER = 0.3  # lower down, the listed blocks are no likelier than any others


def anneal(
    target: Target, walkers: list[Walker], setting: Setting, n_steps: int, progress: Callable[[float], None]
) -> tuple[float, float]:
    """The log marginal likelihood and its standard error, from `walkers` at the posterior."""
    rising, rng = _schedule(target.rows.weights.sum(), n_steps), target.plan.rng(Stream.CHAIN)
    path = np.concatenate([rising[::-1], np.zeros(n_steps // 8), rising[1:]])
    setting = setting._replace(
        effort=target.setting.effort._replace(exchanges=np.ones(())),
        jumps=None,
        powers=pad_to(path, (rung(len(path), 4096),)),
    )
    gains, walkers = np.zeros((len(walkers), 0)), [Walker.at(walker.state, rng) for walker in walkers]
    for _, traces in segments(target, walkers, setting, len(path) - 1, kernel=annealed_step):
        gains = np.hstack([gains, np.diff(traces.log_ratios)[..., 0]])
        progress(gains.shape[1] / len(path))
    down, up = totals = np.array([-gains[:, :n_steps].sum(axis=1), gains[:, n_steps:].sum(axis=1)])
    # Normal totals would have the gap between their means as their variance. A gap beyond that is a sign
    # of a change of phase, which may hold up one way more than the other.
    variance = totals.var(axis=1, ddof=1).mean()
    # Where the lag is small the gap is mostly noise, so only what exceeds two standard errors counts.
    gap = down.mean() - up.mean() - 2 * np.sqrt(2 * variance / len(walkers))
    # Where the two ways do not even overlap, the truth may lie anywhere between them.
    unexplained = max(0.0, gap - 2 * variance, down.min() - up.max())
    error = np.hypot(np.sqrt(max(gap, variance) / totals.size), unexplained / 4)
    return float((down.mean() + up.mean()) / 2 + _log_constant_at_zero(target)), float(error)


def annealed_step(key: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape) -> tuple[State, Info]:
    """A step at its own power. It reports the log-likelihood at that power and at the next."""
    assert setting.powers is not None
    powers, data = setting.powers[setting.number + jnp.arange(2)], setting.data
    effort = setting.effort._replace(exchanges=setting.effort.exchanges * (powers[0] > _LEAST_EXCHANGE_POWER))
    state, info = step(
        key, state, setting._replace(data=data._replace(power=powers[0]), effort=effort), shape
    )
    logliks = jax.lax.map(
        lambda power: summed_out(data, log_joint(state, data._replace(power=power))), powers
    )
    return state, info._replace(log_ratios=logliks)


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
