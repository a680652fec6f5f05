"""Random keys for loops of many small draws, where the default generator's own loop takes most of the time.

The generator is SplitMix64 (Steele, Lea and Flood, 2014): a counter passed through a mixing function, which
XLA fuses into whatever reads it. It needs 64-bit types.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32, UInt64

_STEP = np.uint64(0x9E3779B97F4A7C15)


def fast_key(words: UInt32[ArrayLike, " 2"]) -> PRNGKeyArray:
    """The key that two random words stand for."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_SPLIT_MIX)


def _mix(state: UInt64[Array, " *shape"]) -> UInt64[Array, " *shape"]:
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


def _outputs(words: UInt32[Array, " 2"], shape: tuple[int, ...], sign: int = 1) -> UInt64[Array, " *shape"]:
    """Numbers come from the counter's steps forward and new keys from its steps back, so they never meet."""
    steps = (jax.lax.iota(np.uint64, math.prod(shape)).reshape(shape) + np.uint64(1)) * _STEP
    return _mix(_state(words) + steps if sign > 0 else _state(words) - steps)


def _state(words: UInt32[Array, " 2"]) -> UInt64[Array, ""]:
    return words[0].astype(np.uint64) | words[1].astype(np.uint64) << np.uint64(32)


def _words(state: UInt64[Array, " *shape"]) -> UInt32[Array, "*shape 2"]:
    return (state[..., None] >> np.array([0, 32], np.uint64)).astype(np.uint32)


_SPLIT_MIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _words(_mix(seed.astype(np.uint64))),
    split=lambda words, shape: _words(_outputs(words, shape, -1)),
    random_bits=lambda words, width, shape: (_outputs(words, shape) >> np.uint64(64 - width)).astype(
        f"uint{width}"
    ),
    fold_in=lambda words, number: _words(_mix(_mix(_state(words)) + jnp.uint64(number) * _STEP)),
    name="split_mix",
    tag="mix",
)
