"""A finished search, from the names under which a checkpoint holds it. These names never change."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from cmm_jax.inference.em.climb import Estimate
from cmm_jax.inference.search.outcome import Outcome, Solution
from cmm_jax.model.structure import Parameters, Structure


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
    return Estimate(
        structure=replace(
            Structure.of(structure["n_levels"], structure["blocks"]),
            shared=tuple(structure.get("shared", ())),
        ),
        n_modes=stored["n_modes"],
        parameters=parameters_from(stored["parameters"]),
        loglik=stored["loglik"],
        converged=stored["converged"],
    )
