"""Whether the search's own EM, on the host, earns its place beside the compiled one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.measure import Figure, first_and_warm
from benchmarks.tables import complete_rows
from cmm_jax.data.encode import encode_table
from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.plan import Plan
from cmm_jax.inference.search import changes
from cmm_jax.inference.search.regrouping import Regrouper
from cmm_jax.inference.search.space import Deadline, Space, partition_of
from cmm_jax.inference.search.trial_em import Trial, as_estimate, run_em
from cmm_jax.model.rows import Rows
from cmm_jax.runtime.threads import in_threads

_TRIALS, _STEPS, _CLASSES = 16, 5, 3


def against_compiled(quick: bool) -> Iterator[Figure]:
    """five steps for 16 trials with different blocks, as in one turn of the search, once compiled"""
    for name in ("seabirds",) if quick else ("seabirds", "votes", "wdbc", "election"):
        host, compiled = _seconds(name)
        yield Figure(f"{name}: on the host", 1000 * host, "ms")
        yield Figure(f"{name}: compiled / on the host", compiled / host, "times", at_least=2)


def _seconds(name: str) -> tuple[float, float]:
    encoded = encode_table(complete_rows(name))
    rows, plan = Rows(encoded.codes, encoded.weights).distinct(), Plan(tuple(encoded.codebook.n_levels))
    space, rng = Space(rows, plan, None, Deadline(math.inf)), np.random.default_rng(0)
    classes = changes.random_classes(space, rng, _CLASSES, _TRIALS)
    trials = [Trial(partition_of(plan.units), own) for own in classes]
    regrouper = Regrouper(space, trials[:1])
    regrouper.regroup(trials)
    trials = [replace(one, blocks=changes.shake_blocks(regrouper, rng, one.blocks)) for one in trials]
    starts = [as_estimate(space, one) for one in trials]
    options = EmOptions(_STEPS, lanes=1, roomy=True)

    def compiled() -> None:
        in_threads(lambda one: climb([one], rows, options), starts)

    def host() -> None:
        run_em(space, [replace(one) for one in trials], _STEPS)

    return first_and_warm(host, 9)[1].warm, first_and_warm(compiled, 9)[1].warm
