"""A record as the plain JSON that docs/format.md describes. `model_reader` is its inverse."""

from __future__ import annotations

import json
import math
from typing import Any

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.study.stored import covariates_json
from cmm_jax.results.modes import block_names
from cmm_jax.results.record import Candidate, Record
from cmm_jax.storage.covariates_json import coefficients_json

FORMAT = "cmm_jax model"
FORMAT_VERSION = 4


def model_json(record: Record, n_classes: int) -> str:
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "n_classes": n_classes,
        "criterion": record.criterion,
        "n_rows": record.n_rows,
        "total_weight": record.total_weight,
        "n_missing": record.n_missing,
        "counts_unanswered": record.background.counts_unanswered,
        "notices": record.notices,
        "settings": record.settings,
        "columns": record.codebook.to_json(),
        "covariates": record.covariates and covariates_json(record.covariates),
        "design": record.sampling and record.sampling._asdict(),
        "known": record.background.known and record.background.known._asdict(),
        "bound": [[record.codebook.names[variable] for variable in one] for one in record.bound],
        "candidates": [_candidate(record.codebook, candidate) for candidate in record.candidates.values()],
    }
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _candidate(codebook: Codebook, candidate: Candidate) -> dict[str, Any]:
    outcome = candidate.outcome
    solutions = [
        {
            "n_starts": int(solution.n_starts),
            "classes_first": solution.classes_first,
            "held": solution.held,
            "agreements": candidate.agreements[number],
            "model": None if number == candidate.shown else _model(codebook, candidate, number),
        }
        for number, solution in enumerate(outcome.solutions)
    ]
    return {
        "cv": candidate.cv,
        "latent_class_bic": float(outcome.latent_class_bic) if outcome.latent_class_bic < math.inf else None,
        "blockless_ebic": outcome.blockless_ebic,
        "searched": bool(outcome.searched),
        "chain_bics": list(map(float, outcome.chain_bics)),
        "shortfalls": list(map(float, outcome.shortfalls)),
        "out_of_time": bool(outcome.out_of_time),
        "n_collapsed": outcome.n_collapsed,
        "limits_hit": outcome.limits_hit,
        "warnings": candidate.warnings,
        **_model(codebook, candidate, candidate.shown),
        "solutions": solutions,
    }


def _model(codebook: Codebook, candidate: Candidate, number: int) -> dict[str, Any]:
    estimate = candidate.outcome.solutions[number].estimate
    blocks = estimate.measurement.stored([one.levels for one in codebook.variables])
    return {
        "loglik": float(estimate.loglik),
        "converged": bool(estimate.converged),
        "entropy": candidate.entropies[number],
        "blocks": block_names(codebook, estimate.structure),
        "shared": estimate.structure.shared,
        "class_names": candidate.names.get(number),
        "classes": [
            {"proportion": float(share), "blocks": own}
            for share, own in zip(estimate.proportions, blocks, strict=True)
        ],
        **estimate.measurement.stored_fields(),
        "misfit": candidate.misfits.get(number),
        **coefficients_json(estimate),
    }
