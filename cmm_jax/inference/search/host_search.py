"""The default search: a short one for every number of classes, and a longer one where it can matter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmm_jax.inference.plan import ALL_MODES, Plan, Stream
from cmm_jax.inference.search.local_search import LocalSearch, climb
from cmm_jax.inference.search.outcome import tie_margin
from cmm_jax.inference.search.regrouping import Regrouper, one_class_trial
from cmm_jax.inference.search.solutions import MOST_SOLUTIONS
from cmm_jax.inference.search.space import Space, partition_of
from cmm_jax.inference.search.trial_em import Trial, as_estimate, as_trial
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure

_LONG_ROUNDS, _LATENT_CLASS_ROUNDS = 16, 2  # more rarely changed a chosen model
_CONFIRMING_ROUNDS = 24
_CLEARLY_BEHIND = 5  # ties; a longer search gains about as much for every number of classes
_FAR_BEHIND = 300  # in extended BIC, for large tables, whose ties are wide


def _simpler_models(plan: Plan) -> list[Plan]:
    """The latent class model, and that with sets bound and variables shared, if it differs."""
    singles = Structure.independent(plan.n_levels)
    latent_class = replace(plan, blocks=singles, n_modes=ALL_MODES, share=False, bound=())
    guarded = [replace(plan, blocks=plan.blocks or plan.units)] if plan.share or plan.bound else []
    return [latent_class, *guarded]


def short_searches(
    space: Space, counts: Sequence[int], starts_from: Sequence[Estimate]
) -> dict[int, list[LocalSearch]]:
    """A search of each stage for each count. It starts from the stage before, and from the count before."""
    plan, one_class = space.plan, one_class_trial(space)
    spaces = [
        *(Space(space.rows, rules, space.pairs, space.deadline) for rules in _simpler_models(plan)),
        space,
    ]
    searches: dict[int, list[LocalSearch]] = {count: [] for count in counts}
    for count, own in searches.items():
        for stage, within in enumerate(spaces):
            partitions = [partition_of(within.plan.blocks or plan.units)]
            starts = [Trial(partitions[0], search.best.memberships) for search in own[-1:]]
            regrouper, n_chains = Regrouper(within, [one_class, *starts]), max(2, plan.starts // 4)
            if within is space:
                starts += [as_trial(space, one, space.total_weight) for one in starts_from]
                # From single variables the classes can absorb a block's dependence for good.
                partitions, n_chains = [one_class.blocks, *partitions], plan.chains
            own.append(LocalSearch(regrouper, plan.rng(Stream.CLIMB, count, stage), count, n_chains))
            own[-1].start(partitions, starts, searches[count - 1][stage] if count - 1 in searches else None)
    for count in reversed(counts):
        if count > 1 and count + 1 in searches:
            searches[count][-1].learn_from(searches[count + 1][-1])
        else:
            searches[count][-1].improve(1)
    return searches


def near_the_best(scores: dict[int, float]) -> list[int]:
    """The counts that a longer search could make the best. A score is minus half the extended BIC."""
    top = max(scores.values())
    least = top - min(_CLEARLY_BEHIND * tie_margin(2 * top), _FAR_BEHIND) / 2
    return [count for count, score in scores.items() if score >= least]


def contenders(searches: dict[int, list[LocalSearch]]) -> list[int]:
    """The counts near the best, and on few distinct rows, where a short search errs most, those beside."""
    close = near_the_best({count: own[-1].best.score for count, own in searches.items()})
    return [close[0] - 1, *close, close[-1] + 1] if searches[close[0]][-1].space.has_few_rows else close


def search_longer(searches: Sequence[LocalSearch]) -> None:
    for search in searches:
        search.improve(_LONG_ROUNDS if search is searches[-1] else _LATENT_CLASS_ROUNDS)
    searches[-1].confirm(_CONFIRMING_ROUNDS)


def finalists(search: LocalSearch, rows: Rows, most: int = MOST_SOLUTIONS) -> list[tuple[Estimate, int]]:
    """The best clusterings, with the blocks and modes that all `rows` prefer, and their numbers of climbs."""
    space, found = search.space, search.found[:most]
    trials = [replace(one.trial, settled=frozenset()) for one in found]
    if rows is not space.rows:
        # On many rows a rival that is far behind on the sample is not worth its fit.
        top, sample = search.best.score, space
        trials = [one for one in trials if top - one.score < _CLEARLY_BEHIND * tie_margin(2 * top)]
        space = Space(rows, sample.plan, sample.pairs, sample.deadline)
        trials = [as_trial(space, as_estimate(sample, one), sample.total_weight) for one in trials]
        Regrouper(space, trials[:1], n_neighbours=2).regroup(trials[:1])
    elif space.plan.searches:
        climb(search.regrouper, trials, [-np.inf] * len(trials))
    return [(as_estimate(space, trial), one.n_climbs) for trial, one in zip(trials, found, strict=False)]
