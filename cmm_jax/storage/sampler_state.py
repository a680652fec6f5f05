"""Chains and their draws, from the names under which a checkpoint holds them. These names never change."""

from __future__ import annotations

from operator import itemgetter
from typing import Any

from cmm_jax.inference.gibbs.blocks import Latent, Partition
from cmm_jax.inference.gibbs.chains import Chain
from cmm_jax.inference.gibbs.sweep import ChainState
from cmm_jax.inference.gibbs.sweep_settings import Rules
from cmm_jax.inference.posterior.draws import Segment
from cmm_jax.inference.posterior.exchanges import Exchanges
from cmm_jax.inference.posterior.quantities import Quantities
from cmm_jax.inference.posterior.stages import Sampler
from cmm_jax.storage.search_state import parameters_from

_RULES = itemgetter("n_classes", "min_blocks", "max_block_cells", "max_block_size", "n_moves", "fixed_modes")
_EXCHANGES = itemgetter("members", "sides", "n_exchanges")
_QUANTITIES = itemgetter("proportions", "level_probs", "block", "n_modes")


def sampler_from(stored: dict[str, Any]) -> Sampler:
    return Sampler(
        chains=list(map(_chain, stored["chains"])),
        exchanges=stored["exchanges"] and Exchanges(*_EXCHANGES(stored["exchanges"])),
        seen=stored["seen"],
        n_done=stored["n_done"],
    )


def segment_from(stored: dict[str, Any]) -> Segment:
    return Segment(
        quantities=Quantities(*_QUANTITIES(stored["quantities"])),
        features=stored["features"],
        cell_probs=stored["cell_probs"],
        score=stored["score"],
        n_accepted=stored["n_accepted"],
        leader=stored["leader"],
        parameters=parameters_from(stored["parameters"]),
    )


def _chain(stored: dict[str, Any]) -> Chain:
    state = stored["state"]
    return Chain(
        key=stored["key"],
        n_sweeps=stored["n_sweeps"],
        rules=Rules(*_RULES(stored["rules"])),
        state=ChainState(
            partition=Partition(state["partition"]["leader"], state["partition"]["members"]),
            latent=Latent(state["latent"]["classes"], state["latent"]["filled"]),
            n_modes=state["n_modes"],
            parameters=parameters_from(state["parameters"]),
        ),
        held_sweeps=stored["held_sweeps"],
    )
