"""One step of the sampler: its kernels in turn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.counts import Given, Latent
from cmm_jax.inference.gibbs.model_draw import Drawn, draw_model
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.kernels import blocks, class_sizes, jump, label_swaps, regroup, sweeps
from cmm_jax.inference.posterior.kernels.state import Draw, Info, Setting, State

Kernel = Callable[[PRNGKeyArray, State, Setting, SweepShape], tuple[State, Info]]
DrawingKernel = Callable[[PRNGKeyArray, State, Setting, SweepShape, Draw], tuple[State, Info]]


def step(key: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape) -> tuple[State, Info]:
    state, setting = jax.tree.map(jnp.asarray, (state, setting))
    keys, data, due = jax.random.split(key, 3), setting.data, setting.effort.due(setting.number)
    state = state._replace(latent=Latent(jnp.zeros_like(data.counts), data.gappy))
    if data.known is not None or shape.named:
        state, _ = label_swaps.step(keys[0], state, setting, shape)
    turns: list[tuple[DrawingKernel, Array]] = []
    if due.jumps is not None:
        turns += [(jump.score_landmark, due.scorings), (jump.step, due.jumps)]
    if due.regroupings is not None:
        turns += [(regroup.step, due.regroupings)]
    state, info = in_turn(keys[1], state, setting, shape, [*turns, (blocks.step, due.blocks)])
    if due.sweeps is not None:
        state, _ = sweeps.step(keys[2], state, setting, shape)
    elif data.predictors is not None:
        state, _ = class_sizes.step(keys[2], state, setting, shape)
    return state._replace(latent=None), info


def in_turn(
    key: PRNGKeyArray,
    state: State,
    setting: Setting,
    shape: SweepShape,
    turns: Sequence[tuple[DrawingKernel, Int[Array, ""]]],
) -> tuple[State, Info]:
    """Each kernel so many times. All of them call `draw_model` once, and here they share one call.

    XLA compiles a function again wherever it is called, and this one takes about 7 seconds each time. So a
    kernel is traced twice: up to its draw, and then with the result at hand, when XLA drops the first part.
    """
    ends = jnp.cumsum(jnp.array([count for _, count in turns]))

    def turn(number: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
        (own_key, draw_key), which = jax.random.split(jax.random.fold_in(key, number)), (number >= ends).sum()
        kernels = [partial(kernel, own_key, carry[0], setting, shape) for kernel, _ in turns]
        given = jax.lax.switch(which, [partial(_asked_by, kernel) for kernel in kernels])
        drawn = draw_model(draw_key, setting.data, setting.rules, setting.exchanges, shape, given)
        after, info = jax.lax.switch(which, [partial(kernel, lambda _: drawn) for kernel in kernels])
        return after, jax.tree.map(jnp.add, carry[1], info)

    return jax.lax.fori_loop(0, ends[-1], turn, (state, Info()))


def _asked_by(kernel: Callable[[Draw], tuple[State, Info]]) -> Given:
    def stop(given: Given) -> Drawn:
        raise StopIteration(given)

    try:
        kernel(stop)
    except StopIteration as stopped:
        return stopped.value
    raise AssertionError("The kernel made no draw.")
