"""`sample_prior`: draws from the prior, and tables simulated from them."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

from cmm_jax.api.fit_first import fit_first
from cmm_jax.api.posterior_options import plan_row_groups, pose
from cmm_jax.api.priors.stated import Priors, changed
from cmm_jax.api.result import Fit
from cmm_jax.api.stopping import Clock
from cmm_jax.arguments import whole_number
from cmm_jax.errors import warn
from cmm_jax.inference.nuts.target import HeldTarget
from cmm_jax.inference.posterior.draws import as_drawn
from cmm_jax.inference.posterior.prior_draws import draw_from_prior
from cmm_jax.results.posterior.container import to_prior_container
from cmm_jax.storage.checkpoints import Checkpoint


def sample_prior(
    table: Any,
    n_classes: int | None = None,
    *,
    priors: Priors | None = None,
    model: Fit | None = None,
    draws: int = 500,
    row_draws: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Any:
    """Independent draws from the prior, and for each a simulated table.

    The table gives the columns, their levels, the number of rows and any covariates. Its answers play no
    part, so near repeats are bound only if `bind` lists them. Ordered, continuous and count columns are
    the exception: as in `sample`, their blocks and standard units are those of a fit.

    Args:
        table, n_classes, priors, model, row_draws, seed: As for `sample`.
        draws: The number of draws, which form one chain.
        **options: The other options of `sample` that describe the table and the model.

    Returns:
        ArviZ's container, with the groups `prior`, `prior_predictive` and `observed_data`. The first two have
        the variables of `posterior` and `posterior_predictive`. Classes are not put in any order, and the
        simulated rows have no gaps.

    Raises:
        CmmError: If the table or an option cannot be used. The message gives the remedy.
    """
    draws, options = whole_number(draws, "draws", 1), options | {"seed": seed}
    problem = pose(table, n_classes, model=model, priors=priors, **options)
    warn(problem.encoded.notices + problem.notices)
    if model is None and problem.target.plan.is_mixed:
        nowhere = Checkpoint(None, "sample", problem.encoded, problem.target.plan)
        problem = fit_first(problem, table, options, nowhere, Clock(None))[0]
    target = problem.target
    if not isinstance(target, HeldTarget):
        bound = () if options.get("bind") in (None, True) else target.plan.bound
        target = dataclasses.replace(
            target, plan=dataclasses.replace(target.plan, bound=bound), exact_evidence=True
        )
    row_groups = plan_row_groups(problem, 1, draws, row_draws)
    warn(row_groups.notices)
    drawn = (
        target.draw_from_prior(draws) if isinstance(target, HeldTarget) else draw_from_prior(target, draws)
    )
    return to_prior_container(
        problem.encoded,
        problem.background,
        target,
        as_drawn(target, drawn, row_groups.kept),
        by_row=row_groups.wanted,
        attrs={"seed": seed, "priors": json.dumps(changed(problem.priors))},
    )
