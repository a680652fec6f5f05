"""The model applied to rows of codes, a chunk at a time and in a few padded shapes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.inference.em.climb import Estimate
from cmm_jax.model.measurement.modes.likelihood import log_joint
from cmm_jax.model.measurement.modes.patterns import NOTHING_SEEN, Patterns, find_patterns
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Parameters, Structure
from cmm_jax.runtime.programs import Program
from cmm_jax.runtime.shapes import pad_to

_CHUNK_ENTRIES = 1 << 21
_FEW_ROWS = 2048

_log_joint = Program(jax.jit(log_joint))


class Scores(NamedTuple):
    """A row that is impossible in every class has log-likelihood -inf and no class probability."""

    loglik: Float[np.ndarray, " rows"]
    class_probs: Float[np.ndarray, "rows classes"]


def chunks(n_rows: int, width: int) -> Iterator[slice]:
    """Runs of rows short enough that `width` numbers for each take little memory."""
    size = 1 << max((_CHUNK_ENTRIES // width).bit_length() - 1, 0)
    return (slice(first, first + size) for first in range(0, n_rows, size))


def score_rows(
    structure: Structure,
    parameters: Parameters,
    codes: Int[np.ndarray, "rows variables"],
    log_priors: Float[np.ndarray, "rows classes"] | None = None,
) -> Scores:
    """`log_priors` stand in for the proportions, where rows have covariates."""
    n_classes = len(parameters.proportions)
    if log_priors is not None:
        parameters = parameters._replace(proportions=np.ones(n_classes))
    scores = Scores(np.empty(len(codes)), np.empty((len(codes), n_classes)))
    for chunk in chunks(len(codes), max(codes.shape[1], n_classes, 64)):
        patterns = find_patterns(structure, codes[chunk])
        joint = _padded_log_joint(patterns, parameters, codes.shape[1])
        priors = parameters.proportions
        if log_priors is not None:
            joint, priors = joint + log_priors[chunk], np.exp(log_priors[chunk])
        peak = joint.max(axis=1, keepdims=True)
        relative = np.exp(joint - np.where(np.isfinite(peak), peak, 0.0))
        total = np.maximum(relative.sum(axis=1, keepdims=True), 1.0)
        blank = (np.asarray(patterns.row_pattern) == NOTHING_SEEN).all(axis=0)
        scores.loglik[chunk] = np.where(blank, 0.0, (peak + np.log(total))[:, 0])
        scores.class_probs[chunk] = np.where(blank[:, None], priors, relative / total)
    return scores


def with_answer_rates(
    estimate: Estimate, rows: Rows, class_probs: Float[np.ndarray, "rows classes"] | None = None
) -> Estimate:
    """With the share of each class's `rows` that answered each variable, on which its smoothing rests."""
    if not (rows.codes == MISSING).any():
        return estimate
    if class_probs is None:
        class_probs = score_rows(estimate.structure, estimate.parameters, rows.codes).class_probs
    counts = class_probs.T * rows.weights
    gaps = sum(counts[:, part] @ (rows.codes[part] == MISSING) for part in chunks(*rows.codes.shape))
    return replace(estimate, answer_rates=(1 - gaps / counts.sum(axis=1, keepdims=True).clip(1e-300)).clip(0))


def _padded_log_joint(
    patterns: Patterns, parameters: Parameters, n_variables: int
) -> Float[np.ndarray, "rows classes"]:
    """On few rows compiling costs more than running, so models and tables share a few shapes."""
    row_pattern, link_pattern, link_cell = map(np.asarray, patterns)
    proportions, cell_probs = map(np.asarray, parameters)
    (n_blocks, n_rows), (n_classes, n_cells) = row_pattern.shape, cell_probs.shape
    few = n_rows <= _FEW_ROWS
    class_slots = _slots(n_classes, 8) if few else n_classes
    link_slots = _slots(max(len(link_cell) + 1, n_cells), 4096)
    padded = Patterns(
        pad_to(
            row_pattern,
            (_slots(n_variables, 32) if few else n_blocks, _slots(n_rows, _FEW_ROWS)),
            NOTHING_SEEN,
        ),
        pad_to(link_pattern, (link_slots,), link_slots),
        pad_to(link_cell, (link_slots,)),
    )
    spare = Parameters(pad_to(proportions, (class_slots,)), pad_to(cell_probs, (class_slots, link_slots)))
    with jax.enable_x64(True):
        return np.asarray(_log_joint(padded, spare))[:n_rows, :n_classes]


def _slots(size: int, smallest: int) -> int:
    """`smallest` times a power of four."""
    return smallest if size <= smallest else _slots(size, 4 * smallest)


def fill_gaps(
    structure: Structure,
    parameters: Parameters,
    codes: Int[np.ndarray, "rows variables"],
    log_priors: Float[np.ndarray, "rows classes"] | None = None,
    allowed: Bool[np.ndarray, "rows levels"] | None = None,
) -> Int[np.ndarray, "rows variables"]:
    """Complete each block with its likeliest cell, given what the row shows and any `allowed` levels."""
    filled, first_level = codes.copy(), np.cumsum(structure.n_levels) - structure.n_levels
    incomplete = np.flatnonzero((codes == MISSING).any(axis=1))
    priors = None if log_priors is None else log_priors[incomplete]
    class_probs = score_rows(structure, parameters, codes[incomplete], priors).class_probs
    for number, (block, span) in enumerate(zip(structure.blocks, structure.spans, strict=True)):
        levels, cell_probs = structure.cell_levels(number), np.asarray(parameters.cell_probs)[:, span]
        shown = codes[incomplete[:, None], block]
        gapped = np.flatnonzero((shown == MISSING).any(axis=1))
        for chunk in chunks(len(gapped), levels.size):
            rows = gapped[chunk]
            agrees = ((shown[rows, None] == levels) | (shown[rows, None] == MISSING)).all(axis=2)
            chances = (class_probs[rows] / (agrees @ cell_probs.T)) @ cell_probs * agrees
            if allowed is not None:
                chances *= allowed[incomplete[rows]][:, levels + first_level[list(block)]].all(axis=2)
            filled[incomplete[rows, None], block] = levels[chances.argmax(axis=1)]
    return filled
