"""A finished search, from the names under which a checkpoint holds it. These names never change."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cmm_jax.inference.search.outcome import Outcome, Solution
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.counts import Counts
from cmm_jax.model.measurement.measured.items import Measured
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.product import side_by_side
from cmm_jax.model.measurement.protocol import Items
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.measurement.scales.repeats import Repeat
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.structure import Parameters, Structure


def as_stored(outcome: Outcome) -> dict[str, Any]:
    solutions = [vars(one) | {"estimate": stored_estimate(one.estimate)} for one in outcome.solutions]
    return vars(outcome) | {"estimate": stored_estimate(outcome.estimate), "solutions": solutions}


def outcome_from(stored: dict[str, Any]) -> Outcome:
    return Outcome(
        estimate=estimate_from(stored["estimate"]),
        chain_bics=tuple(stored["chain_bics"]),
        searched=stored["searched"],
        limits_hit=tuple(stored["limits_hit"]),
        latent_class_bic=stored["latent_class_bic"],
        solutions=tuple(
            Solution(estimate_from(one["estimate"]), one["n_starts"], one["classes_first"], one["held"])
            for one in stored.get("solutions", ())
        ),
        shortfalls=tuple(stored.get("shortfalls", ())),
        out_of_time=stored.get("out_of_time", False),
        blockless_ebic=stored.get("blockless_ebic"),
        n_collapsed=stored.get("n_collapsed", 0),
    )


def parameters_from(stored: dict[str, Any]) -> Parameters:
    return Parameters(stored["proportions"], stored["cell_probs"])


def estimate_from(stored: dict[str, Any]) -> Estimate:
    parts = stored.get("parts", [stored | {"variables": ()}])
    items = side_by_side(list(map(_items, parts)), [np.asarray(part["variables"]).tolist() for part in parts])
    proportions = Proportions(np.asarray(stored["parameters"]["proportions"]))
    return Estimate(items, proportions, stored["loglik"], stored["converged"])


def _items(stored: dict[str, Any]) -> Items:
    own = stored["structure"]
    structure = replace(Structure.of(own["n_levels"], own["blocks"]), shared=tuple(own.get("shared", ())))
    if "standards" in stored:
        own = structure, np.asarray(stored["params"]), np.asarray(stored["standards"])
        return Normals(*own, tuple(stored["equal"])) if "equal" in stored else Counts(*own)
    if "n_nodes" in stored:
        repeats = (
            Repeat(item, source, tuple(map(tuple, table))) for item, source, table in stored["repeats"]
        )
        return Scales(
            structure, np.asarray(stored["params"]), stored["spreads"], stored["n_nodes"], (*repeats,)
        )
    return Modes(structure, stored["n_modes"], np.asarray(stored["parameters"]["cell_probs"]))


def stored_estimate(estimate: Estimate) -> dict[str, Any]:
    def of_kind(items: Any) -> dict[str, Any]:
        if isinstance(items, Measured):
            return {
                name: one
                for name, one in vars(items).items()
                if name in ("structure", "params", "standards", "equal")
            }
        if isinstance(items, Scales):
            own = {name: getattr(items, name) for name in ("structure", "params", "spreads", "n_nodes")}
            return own | {"repeats": list(map(list, items.repeats))}
        parameters = Parameters(estimate.proportions, items.params)
        return {"structure": items.structure, "n_modes": items.n_modes, "parameters": parameters}

    ended = {"loglik": estimate.loglik, "converged": estimate.converged}
    if isinstance(estimate.measurement, Modes):
        return of_kind(estimate.measurement) | ended
    parts = [of_kind(part.items) | {"variables": part.variables} for part in estimate.measurement.parts]
    return {"parts": parts, "parameters": {"proportions": estimate.proportions}} | ended
