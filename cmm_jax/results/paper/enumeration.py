"""`Fit.enumeration`: the selection table, with the further criteria and tests that papers report."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from cmm_jax.inference.errors import vuong
from cmm_jax.model.rows import Rows
from cmm_jax.results.checks import hypotheses, resampling
from cmm_jax.results.paper.printed import sentences
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.selection import ROUNDING, evidence, fall_in_loglik, selection_table
from cmm_jax.results.study.steps import require_room_for_errors
from cmm_jax.runtime.progress import progress_bar

N_STARTS = 8
NO_SMALLER = "There is no smaller model to test against."
_NOT_OFFERED = 'It has no probability, since prefer="classes" chooses among two or more classes here.'
NO_ROWS = "The LMR p-value needs the fitted rows: pass the table."
_DESIGN = "Likelihood ratio tests are not valid under a survey design."
_NOT_NESTED = "No LMR test: with one class fewer the blocks or modes differ, so the models are not nested."
_SEARCHED = "The LMR test takes the searched blocks and modes as given."


def enumeration(record: Record, sample: Rows | str) -> pd.DataFrame:
    """In place of the fitted rows, `sample` may be the reason why the p-values do without them."""
    table, log_n = selection_table(record), math.log(record.total_weight)
    logs = pd.Series(evidence(record))
    with np.errstate(over="ignore"):
        factors = np.exp(logs - logs.reindex(logs.index + 1).to_numpy())
    rows = sample if isinstance(sample, str) else sample.merged()
    tests = pd.DataFrame([_lmr(record, size, rows) for size in table.index], table.index)
    tests["note"] = [
        sentences(fall_in_loglik(record, size), note, _NOT_OFFERED * (size not in logs))
        for size, note in tests["note"].items()
    ]
    return table.assign(
        caic=table["bic"] + table["n_params"],
        awe=-2 * table["loglik"] + 2 * table["n_params"] * (log_n + 1.5),
        bayes_factor=factors,
        model_probability=pd.Series(special.softmax(logs.to_numpy()), logs.index),
    ).join(tests.reindex(columns=["lr", "lr_df", "lmr", "lmr_p", "note"]))


def _lmr(record: Record, size: int, sample: Rows | str) -> dict[str, float | str]:
    if reason := _without_test(record, size) or _without_lmr(
        *(record.candidates[size - less] for less in (1, 0))
    ):
        return {"note": reason}
    candidate = record.candidates[size]
    null, larger = record.candidates[size - 1].outcome.estimate, candidate.outcome.estimate
    ratio, df = max(2 * (larger.loglik - null.loglik), 0.0), larger.n_params - null.n_params
    adjusted = ratio / (1 + 1 / (df * math.log(max(record.total_weight, 2))))
    row: dict[str, float | str] = {"lr": ratio, "lr_df": df, "lmr": adjusted}
    if isinstance(sample, str):
        return row | {"note": sample}
    n_params = null.n_params + larger.n_params
    require_room_for_errors(n_params, len(sample.weights), n_params)
    p_value = vuong.upper_tail(vuong.ratio_weights(null, larger, sample), adjusted)
    return row | {"lmr_p": p_value, "note": _SEARCHED * candidate.outcome.searched}


def _without_test(record: Record, size: int) -> str:
    if size == 1:
        return NO_SMALLER
    if record.sampling is not None:
        return _DESIGN
    return "" if size - 1 in record.candidates else "No test: the model with one class fewer was not fitted."


def _without_lmr(fewer: Candidate, candidate: Candidate) -> str:
    null, larger = fewer.outcome.estimate, candidate.outcome.estimate
    if not larger.measurement.nests(null.measurement):
        return _NOT_NESTED
    if fewer.solution.held or candidate.solution.held:
        return "No LMR test: classes were held, so a model is no maximum of the likelihood."
    if larger.loglik < null.loglik - ROUNDING:
        return "No LMR test: one class fewer fits better."
    return ""


def with_bootstrap(
    table: pd.DataFrame,
    record: Record,
    sample: Rows,
    n_replicates: int,
    n_starts: int,
    seed: int,
    progress: bool | None,
) -> pd.DataFrame:
    """Each row gets `likelihood_ratio_test` of the row before, which needs no nesting of the two."""
    sizes = [size for size in table.index if not _without_test(record, size)]
    rows = sample.distinct()
    found = pd.DataFrame(np.nan, table.index, ["blrt", "blrt_p"])
    notes = table["note"].copy()
    with progress_bar("Bootstrap ratio tests", progress) as advance:
        for place, size in enumerate(sizes):
            fewer, own = record.candidates[size - 1], record.candidates[size]
            null = fewer.outcome.estimate
            if is_moved := record.covariates is not None or fewer.solution.held:
                null = resampling.nearest_maximum(null, rows)
            test = hypotheses.likelihood_ratio_test(
                null, rows, n_replicates, n_starts, seed, _part_of(advance, place, len(sizes))
            )
            found.loc[size] = test.loc[0, ["statistic", "p_value"]].to_numpy(float)
            if is_moved:
                notes[size] += " The BLRT tests the items alone, at their nearest maximum."
            if _without_lmr(fewer, own) == _NOT_NESTED:
                notes[size] += " The BLRT adds a class to the smaller model, and keeps its blocks."
    return table.drop(columns="note").join(found).assign(note=notes.str.strip())


def _part_of(advance: Callable[[float], None], place: int, count: int) -> Callable[[float], None]:
    return lambda share: advance((place + share) / count)
