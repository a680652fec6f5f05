"""Chains and their draws, from the names under which a checkpoint holds them. These names never change."""

from __future__ import annotations

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.gibbs.blocks import Latent, Partition
from cmm_jax.inference.gibbs.sweep import ChainState
from cmm_jax.inference.posterior.draws import Segment
from cmm_jax.inference.posterior.jumps import Landmark
from cmm_jax.inference.posterior.quantities import Quantities
from cmm_jax.inference.posterior.stages import Sampler
from cmm_jax.inference.posterior.step import Replica, new_replica
from cmm_jax.inference.posterior.walkers import Walker
from cmm_jax.storage.search_state import parameters_from

_QUANTITIES = itemgetter("proportions", "level_probs", "block", "n_modes")
_TALLIES = itemgetter("score", "n_accepted", "n_jumps", "log_ratios")


def sampler_from(stored: dict[str, Any]) -> Sampler:
    if "chains" in stored:  # release 0.1, whose exchanges are learnt again
        walkers = [
            Walker(chain["key"], np.array(chain["n_sweeps"], np.int64), new_replica(_state(chain["state"])))
            for chain in stored["chains"]
        ]
        return Sampler(walkers, stored["seen"], None, (len(stored["seen"]), 0), stored["n_done"])
    n_seen, n_landmarks = stored["n_learnt"]
    return Sampler(
        walkers=[Walker(one["key"], one["n_steps"], _replica(one["replica"])) for one in stored["walkers"]],
        seen=stored["seen"],
        landmarks=stored["landmarks"] and _landmarks(stored["landmarks"]),
        n_learnt=(n_seen, n_landmarks),
        n_done=stored["n_done"],
        n_skipped=stored["n_skipped"],
    )


def segment_from(stored: dict[str, Any]) -> Segment:
    """Release 0.1 did not number its draws: pass the segments through `numbered`."""
    return Segment(
        quantities=Quantities._make(
            [*_QUANTITIES(stored["quantities"]), stored["quantities"].get("coefficients")]
        ),
        features=stored["features"],
        cell_probs=stored["cell_probs"],
        score=stored["score"],
        n_accepted=stored["n_accepted"],
        n_jumps=stored.get("n_jumps", np.zeros_like(stored["n_accepted"])),
        leader=stored["leader"],
        parameters=parameters_from(stored["parameters"]),
        number=stored.get("number", np.empty(0, int)),
        whole=stored.get("whole", np.empty(0, bool)),
    )


def numbered(segments: Sequence[Segment], kept: Int[np.ndarray, " kept"]) -> list[Segment]:
    done, mended = 0, []
    for segment in segments:
        number = done + np.arange(1, segment.score.shape[1] + 1)
        done += len(number)
        lacks = len(segment.number) < len(number)
        mended.append(segment._replace(number=number, whole=np.isin(number - 1, kept)) if lacks else segment)
    return mended


def _replica(stored: dict[str, Any]) -> Replica:
    return Replica._make([_state(stored["state"]), *_TALLIES(stored), stored.get("coefficients")])


def _state(stored: dict[str, Any]) -> ChainState:
    return ChainState(*_blocks_and_latent(stored), stored["n_modes"], parameters_from(stored["parameters"]))


def _landmarks(stored: dict[str, Any]) -> Landmark:
    return Landmark(*_blocks_and_latent(stored), stored["score"])


def _blocks_and_latent(stored: dict[str, Any]) -> tuple[Partition, Latent]:
    partition, latent = stored["partition"], stored["latent"]
    return Partition(partition["leader"], partition["members"]), Latent(latent["classes"], latent["filled"])
