"""Which limits on the blocks hold a model back."""

from __future__ import annotations

import numpy as np

from cmm_jax.inference.neighbours import nearest_variables
from cmm_jax.inference.plan import Limits
from cmm_jax.inference.search.regrouping import score_blocks
from cmm_jax.inference.search.space import Space, variables_of
from cmm_jax.inference.search.trial_em import Trial

_LOOK_AHEAD = 8  # blocks of up to this many times the cell limit are tried
_MOST_CELLS = 16_384
_CLEAR_GAIN = 5.0  # in nats


def binding_limits(space: Space, trial: Trial) -> tuple[str, ...]:
    """The limits that forbid a clearly helpful move of a unit, or its block, to the nearest other block."""
    limits, home = space.plan.limits, {one: block for block in trial.blocks for one in variables_of(block)}
    wider = Limits(1, min(_LOOK_AHEAD * limits.max_block_cells, _MOST_CELLS))
    neighbours, forbidden = nearest_variables(space.rows, space.plan.n_levels, classes=trial.memberships), {}
    for unit in space.units:
        variable = variables_of(unit)[0]
        source = home[variable]
        for target in [home[other] for other in neighbours[variable] if home[other] != source][:1]:
            for moved in (unit, source):
                shape = [space.plan.n_levels[one] for one in variables_of(target | moved)]
                broken = limits.broken_by_block(shape)
                if not space.has_enough({*trial.blocks, source ^ moved, target | moved} - {source, target}):
                    broken += ("min_blocks",)
                if broken and wider.allow(shape):
                    forbidden[source, target, source ^ moved, target | moved] = broken
    (scores,) = score_blocks(space, [trial], [{block for move in forbidden for block in move}])
    binding = {
        name
        for move, names in forbidden.items()
        for name in names
        if np.dot([scores[block].best for block in move], (-1, -1, 1, 1)) > _CLEAR_GAIN
    }
    return tuple(name for name in Limits._fields if name in binding)
