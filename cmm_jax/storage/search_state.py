"""A finished search, from the names under which a checkpoint holds it. These names never change."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cmm_jax.inference.search.outcome import Outcome, Solution
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.structure import Parameters, Structure


def as_stored(outcome: Outcome) -> dict[str, Any]:
    solutions = [vars(one) | {"estimate": _stored(one.estimate)} for one in outcome.solutions]
    return vars(outcome) | {"estimate": _stored(outcome.estimate), "solutions": solutions}


def outcome_from(stored: dict[str, Any]) -> Outcome:
    return Outcome(
        estimate=_estimate(stored["estimate"]),
        chain_bics=tuple(stored["chain_bics"]),
        searched=stored["searched"],
        limits_hit=tuple(stored["limits_hit"]),
        latent_class_bic=stored["latent_class_bic"],
        solutions=tuple(
            Solution(_estimate(one["estimate"]), one["n_starts"], one["classes_first"], one["held"])
            for one in stored.get("solutions", ())
        ),
        shortfalls=tuple(stored.get("shortfalls", ())),
        out_of_time=stored.get("out_of_time", False),
        blockless_ebic=stored.get("blockless_ebic"),
    )


def parameters_from(stored: dict[str, Any]) -> Parameters:
    return Parameters(stored["proportions"], stored["cell_probs"])


def _estimate(stored: dict[str, Any]) -> Estimate:
    structure = stored["structure"]
    blocks = replace(
        Structure.of(structure["n_levels"], structure["blocks"]), shared=tuple(structure.get("shared", ()))
    )
    proportions, cell_probs = map(np.asarray, parameters_from(stored["parameters"]))
    modes = Modes(blocks, stored["n_modes"], cell_probs)
    return Estimate(modes, Proportions(proportions), stored["loglik"], stored["converged"])


def _stored(estimate: Estimate) -> dict[str, Any]:
    modes = estimate.modes
    stored = {"structure": modes.structure, "n_modes": modes.n_modes, "loglik": estimate.loglik}
    return stored | {
        "parameters": Parameters(estimate.proportions, modes.params),
        "converged": estimate.converged,
    }
