"""The fit at whose blocks `sample` holds columns that are not nominal, when it is given none."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

from cmm_jax.api.fit import fit
from cmm_jax.api.posterior_options import Problem, held_at
from cmm_jax.api.stopping import Clock
from cmm_jax.errors import CmmWarning, warn
from cmm_jax.model.estimate import Estimate
from cmm_jax.storage.checkpoints import Checkpoint
from cmm_jax.storage.search_state import estimate_from, stored_estimate

_SHARE_OF_TIME = 0.25


def fit_first(
    problem: Problem, table: Any, options: dict[str, Any], saved: Checkpoint, clock: Clock
) -> tuple[Problem, list[str]]:
    """The problem with its blocks held, and the fit's warnings. A resumed run does not fit again."""

    def search() -> tuple[Estimate, Sequence[str]]:
        seconds = clock.limit and clock.limit * _SHARE_OF_TIME
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CmmWarning)  # the caller gives them
            found = fit(table, problem.target.n_classes, max_seconds=seconds, **options)
        return found._estimate.without_covariates(), found.warnings

    estimate, cautions = saved.remember(
        "fit",
        search,
        lambda stored: (estimate_from(stored["estimate"]), stored["warnings"]),
        lambda found: {"estimate": stored_estimate(found[0]), "warnings": list(found[1])},
    )
    names = problem.encoded.codebook.names
    joined = [", ".join(names[one] for one in block) for block in estimate.structure.blocks if len(block) > 1]
    notice = (
        f"With {problem.encoded.codebook.other_kinds} columns the blocks are not sampled, but held at those "
        f"of a fit: {' | '.join(joined) or 'no two columns share one'}. Intervals leave out any doubt about "
        "them. To choose them yourself, or to do without this notice, pass a fit as `model`."
    )
    warn([notice])
    return held_at(problem, estimate), [f"In the fit that chose the blocks: {one}" for one in cautions]
