"""Running one function on many chains, in the way that suits the hardware."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from cmm_jax.inference.threads import in_threads


def share(arrays: Any) -> Any:
    """Put arrays that every chain reads on the device, once."""
    with jax.enable_x64(True):
        return jax.device_put(arrays)


def map_chains(
    function: Callable[..., Any], static: Hashable, chains: Sequence[Any], shared: Any
) -> list[Any]:
    """`function(static, chain, shared)` for each chain, in float64, with the results as NumPy arrays.

    Under `vmap` every chain waits for the slowest and takes both sides of each branch, which only pays on
    an accelerator. A CPU runs whole chains on its cores.
    """
    if jax.default_backend() == "cpu":
        compiled = _one_chain(function, static)
        return in_threads(lambda chain: jax.device_get(compiled(chain, shared)), chains)
    with jax.enable_x64(True):
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
        results = jax.device_get(_all_chains(function, static)(stacked, shared))
    return [jax.tree.map(lambda leaf, chain=chain: leaf[chain], results) for chain in range(len(chains))]


@cache
def _one_chain(function: Callable[..., Any], static: Hashable) -> Callable[..., Any]:
    return jax.jit(partial(function, static))


@cache
def _all_chains(function: Callable[..., Any], static: Hashable) -> Callable[..., Any]:
    return jax.jit(jax.vmap(partial(function, static), in_axes=(0, None)))
