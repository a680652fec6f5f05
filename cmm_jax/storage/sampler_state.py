"""Chains and their draws, from the names under which a checkpoint holds them. These names never change."""

from __future__ import annotations

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.gibbs.blocks import Partition
from cmm_jax.inference.nuts.chains import Run
from cmm_jax.inference.nuts.metric import Metric, Moments
from cmm_jax.inference.nuts.transition import Particle
from cmm_jax.inference.posterior.clusterings.landmarks import Landmark
from cmm_jax.inference.posterior.clusterings.restarts import Clustering
from cmm_jax.inference.posterior.draws import Segment
from cmm_jax.inference.posterior.kernels.state import Accepted, Effort, State
from cmm_jax.inference.posterior.quantities import Quantities
from cmm_jax.inference.posterior.stages import Sampler
from cmm_jax.inference.posterior.walkers import Walker
from cmm_jax.storage.search_state import parameters_from

_LANDMARK = ("leader", "ticks", "score", "centre", "root", "memberships")


def as_stored(sampler: Sampler | Run) -> dict[str, Any]:
    stored = sampler._asdict()
    if isinstance(sampler, Run):
        return stored
    stored["finds"] = stored.pop("clusterings")
    return stored | {"landmarks": sampler.landmarks and dict(zip(_LANDMARK, sampler.landmarks, strict=True))}


def sampler_from(stored: dict[str, Any]) -> Sampler | Run:
    if "metric" in stored:
        particles = [Particle(**one | {"tuning": tuple(one["tuning"])}) for one in stored["particles"]]
        metric, moments = Metric(**stored["metric"]), Moments(**stored["moments"])
        return Run(particles, metric, moments, stored["n_done"], stored["n_skipped"])
    if "chains" in stored:  # release 0.1, whose exchanges are learnt again
        walkers = [
            Walker(chain["key"], _state(chain["state"]), np.array(chain["n_sweeps"], np.int64))
            for chain in stored["chains"]
        ]
        return Sampler(
            walkers, stored["seen"], None, (len(stored["seen"]), 0), len(walkers), stored["n_done"]
        )
    n_seen, n_landmarks = stored["n_learnt"]
    landmarks = stored["landmarks"]
    if landmarks and "ticks" not in landmarks:  # format 2 kept whole states, chosen by a faulty rule
        landmarks, n_landmarks = None, 0
    return Sampler(
        walkers=[_walker(one) for one in stored["walkers"]],
        seen=stored["seen"],
        landmarks=landmarks and Landmark._make(itemgetter(*_LANDMARK)(landmarks)),
        n_learnt=(n_seen, n_landmarks),
        n_groups=stored.get("n_groups", len(stored["walkers"])),
        n_done=stored["n_done"],
        n_skipped=stored["n_skipped"],
        clusterings=[
            Clustering(_walker(one["walker"]), one["memberships"]) for one in stored.get("finds", [])
        ],
        effort=Effort(**stored["effort"]) if stored.get("effort") else None,
        sizes=list(stored.get("sizes", [])),
    )


def segment_from(stored: dict[str, Any]) -> Segment:
    """Release 0.1 did not number its draws: pass the segments through `numbered`."""
    stats = stored.get("stats") or {
        "lp": stored["score"],
        "n_accepted": stored["n_accepted"],
        "n_jumps": stored.get("n_jumps", np.zeros_like(stored["n_accepted"])),
    }
    return Segment(
        Quantities(**stored["quantities"]),
        stored["features"],
        stored["cell_probs"],
        stats,
        stored["leader"],
        parameters_from(stored["parameters"]),
        **{name: stored[name] for name in ("number", "whole") if name in stored},
    )


def numbered(segments: Sequence[Segment], kept: Int[np.ndarray, " kept"]) -> list[Segment]:
    done, mended = 0, []
    for segment in segments:
        number = done + np.arange(1, segment.features.shape[1] + 1)
        done += len(number)
        lacks = len(segment.number) < len(number)
        mended.append(segment._replace(number=number, whole=np.isin(number - 1, kept)) if lacks else segment)
    return mended


def _walker(stored: dict[str, Any]) -> Walker:
    if (own := stored.get("replica")) is None:
        return Walker(
            stored["key"], _state(stored["state"]), stored["n_steps"], Accepted(**stored["accepted"])
        )
    state = _state(own["state"] | {"coefficients": own.get("coefficients")})  # up to format 3
    return Walker(stored["key"], state, stored["n_steps"], Accepted(jumps=own["n_jumps"]))


def _state(stored: dict[str, Any]) -> State:
    partition = Partition(**stored["partition"])
    return State(
        partition, parameters_from(stored["parameters"]), stored["n_modes"], stored.get("coefficients")
    )
