"""From the outcomes of the search to the record behind a `Fit`."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import entr

from cmm_jax.data.encode import Encoded
from cmm_jax.errors import CmmError
from cmm_jax.inference.search.outcome import Outcome
from cmm_jax.results.modes import canonical
from cmm_jax.results.prediction import score_rows
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.selection import check_criterion
from cmm_jax.results.text.cautions import cautions


def assemble(
    encoded: Encoded,
    outcomes: Sequence[Outcome],
    *,
    criterion: str = "bic",
    settings: Mapping[str, Any],
    cv: Mapping[int, tuple[float, float]] | None = None,
) -> Record:
    """`outcomes` differ in their number of classes. Emits no warning.

    `cv` holds the held-out log-likelihood a row, and its standard error, by number of classes.
    """
    check_criterion(criterion)
    if criterion == "cv" and cv is None:
        raise CmmError("criterion='cv' needs cross-validation. Pass a number of folds as `cv`.")
    by_size = {outcome.estimate.n_classes: outcome for outcome in outcomes}
    candidates = {
        size: _candidate(encoded, by_size[size], cv[size] if cv else None) for size in sorted(by_size)
    }
    record = Record(
        codebook=encoded.codebook,
        n_rows=len(encoded.codes),
        total_weight=float(encoded.weights.sum()),
        n_missing=encoded.n_missing,
        notices=encoded.notices,
        criterion=criterion,
        # Through JSON now, so that they read the same after loading.
        settings=json.loads(
            json.dumps(dict(settings), allow_nan=False, default=lambda value: value.tolist())
        ),
        candidates=candidates,
        training=encoded,
    )
    warned = {
        size: dataclasses.replace(candidate, warnings=tuple(cautions(record, size)))
        for size, candidate in candidates.items()
    }
    return dataclasses.replace(record, candidates=warned)


def _candidate(encoded: Encoded, outcome: Outcome, cv: tuple[float, float] | None) -> Candidate:
    estimate = canonical(outcome.estimate)
    entropy = 0.0
    if estimate.n_classes > 1:
        class_probs = score_rows(estimate.structure, estimate.parameters, encoded.codes).class_probs
        entropy = float(np.sum(encoded.weights @ entr(class_probs)))
    held_out = None if cv is None else (float(cv[0]), float(cv[1]))
    return Candidate(dataclasses.replace(outcome, estimate=estimate), entropy, held_out)
