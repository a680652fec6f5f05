"""What a container keeps so that its draws can be applied to rows later. `uses/stored.py` reads it.

It all goes into `constant_data`, since ArviZ's summaries, `concat` and `to_dataframe` pass that group by.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from jaxtyping import Int

from cmm_jax.data.study.reading import Background
from cmm_jax.data.study.stored import covariates_json
from cmm_jax.inference.nuts.target import HeldTarget
from cmm_jax.inference.posterior.draws import Draws
from cmm_jax.inference.posterior.protocol import Posterior
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure

Group = dict[str, tuple[tuple[str, ...], np.ndarray]]

MOST_WHOLE = 400
_FEWEST_WHOLE, _WHOLE_BYTES = 100, 16 * 2**20


def evenly(total: int, count: int) -> Int[np.ndarray, " count"]:
    """So many places among `total`, or all of them, as far apart as they can be."""
    count = min(count, total)
    return np.arange(count) * total // max(count, 1)


def room_for_whole(n_params: int) -> int:
    return min(max(_WHOLE_BYTES // (8 * n_params), _FEWEST_WHOLE), MOST_WHOLE)


def whole_draws(target: Posterior, draws: Draws) -> Group:
    """Some of the kept draws, from all chains, each with all that it takes to score a row."""
    params, quantities = np.asarray(draws.parameters.cell_probs), draws.quantities
    count = room_for_whole(params[0, 0].size)
    chain, kept = np.divmod(evenly(len(params) * len(draws.kept), count), len(draws.kept))
    place = chain, draws.kept[kept]
    block, params = np.asarray(quantities.block)[place], params[chain, kept]
    if not isinstance(target, HeldTarget):  # the sweep has room for the largest blocks
        partitions = (Structure.from_labels(target.plan.n_levels, one) for one in np.unique(block, axis=0))
        params = params[..., : max(one.total_cells for one in partitions)].copy()
    group: Group = {
        "whole_proportions": (("whole", "class"), np.asarray(quantities.proportions)[place]),
        "whole_block": (("whole", "item"), block),
        "whole_params": (("whole", "class", "param"), params),
        "whole_clustering": (("whole",), draws.clustering[place]),
    }
    if quantities.coefficients is not None:
        group["whole_coefficients"] = (("whole", "class", "term"), np.asarray(quantities.coefficients)[place])
    return group


def rest_of_rows(rows: Rows, observed: Int[np.ndarray, " observed"]) -> Group:
    """What `observed_data`, which has the rows at these places, does not say of the table."""
    left_out = np.delete(rows.codes, observed, axis=0)
    group: Group = {"unweighted_answers": (("unweighted_row", "item"), left_out)} if len(left_out) else {}
    if rows.predictors is not None:
        group["predictors"] = (("table_row", "term"), rows.predictors)
    if rows.known is not None:
        group["known_class"] = (("table_row",), rows.known)
    return group


def model_attrs(target: Posterior, background: Background) -> dict[str, str]:
    """As JSON, how a table is read, and all that sets one `model` apart from another but for its priors."""
    plan, blocks = target.plan, target.plan.blocks
    model: dict[str, Any] = {
        "n_classes": target.n_classes,
        "sampler": target.sampler,
        "blocks": blocks and [blocks.blocks, blocks.shared],
        "n_modes": np.asarray(plan.n_modes).tolist(),
        "share": plan.share,
        "bind": None if blocks else plan.bound,
        **{name: None if blocks else limit for name, limit in plan.limits._asdict().items()},
        "covariates": background.covariates and background.covariates.names,
        "exchangeable": target.exchangeable.tolist(),
    }
    if isinstance(target, HeldTarget):
        scales, modes = target.fitted.part(Scales), target.fitted.part(Modes)
        model["scales"] = scales and scales.items.stored_fields()
        model["n_modes"] = modes and sorted(modes.items.n_modes.tolist())
        model["modes"] = modes and _held_modes(modes.items)
        if normals := target.fitted.part(Normals):
            model["variances"] = normals.items.is_equal.tolist()
    table = {
        "settings": background.reading or {},
        "covariates": background.covariates and covariates_json(background.covariates),
        "known": background.known and background.known._asdict(),
    }
    return {"model": json.dumps(model, default=int), "reading": json.dumps(table)}


def _held_modes(modes: Modes) -> list[list[int]]:
    """Where only one cell of a block is no mode, NUTS lets any be that one."""
    is_held = (modes.n_modes < np.array(modes.structure.n_cells) - 1)[:, modes.structure.cell_block]
    return sorted(np.flatnonzero(own).tolist() for own in modes.is_mode & is_held)
