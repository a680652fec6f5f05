"""Whether the rows contradict a variable's being the same in all classes.

A criterion alone would share a block because its many modes are dear in every class, however plainly its
variables differ between them. So each variable of a shared block must also pass a test on its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows
from cmm_jax.value_codes import halved


class Evidence(NamedTuple):
    """What a variable's table against the classes must show: G² beyond this p-value, V and Cohen's w."""

    p_value: float
    cramers_v: float
    cohens_w: float = 0.0

    def among(self, n_variables: int) -> Evidence:
        """In a wide table faint differences, once set free, add up and take the classes over."""
        return self._replace(cohens_w=self.cohens_w * min(n_variables / _WIDE, 1) ** 0.5)


# A search ends just inside its limit, so the last run of EM needs some room to move the classes.
WHILE_SEARCHING, AT_THE_END = Evidence(1e-4, 0.08, 0.13), Evidence(1e-5, 0.09, 0.14)
_WIDE = 180  # variables, as in the dna table, whose classes need this; up to about 70, V is stricter


def differs_by_class(
    codes: Int[np.ndarray, "tests rows"],
    classes: Int[np.ndarray, "tests rows"] | Int[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
    evidence: Evidence,
) -> Bool[np.ndarray, " tests"]:
    """Each test crosses one variable with the rows' likeliest classes, on the rows that answered it."""
    n_tests, n_classes, width = len(codes), int(classes.max()) + 1, int(codes.max()) + 2
    cells = (np.arange(n_tests)[:, None] * n_classes + classes) * width + codes + 1
    counts = np.bincount(cells.ravel(), np.tile(weights, n_tests), n_tests * n_classes * width)
    tables = counts.reshape(n_tests, n_classes, width)[:, :, 1:]
    by_class, by_level = tables.sum(axis=2), tables.sum(axis=1)
    size = by_class.sum(axis=1)
    margins = special.entr(by_class).sum(axis=1) + special.entr(by_level).sum(axis=1) - special.entr(size)
    g2 = 2 * (margins - special.entr(tables).sum(axis=(1, 2))).clip(0)
    free = np.maximum([(by_class > 0).sum(axis=1) - 1, (by_level > 0).sum(axis=1) - 1], 1)
    is_large = g2 > size * np.maximum(evidence.cramers_v**2 * free.min(axis=0), evidence.cohens_w**2)
    return is_large & (special.chdtrc(free.prod(axis=0), g2) < evidence.p_value)


def finish_uncontradicted(
    start: Estimate,
    finish: Callable[[Estimate], Estimate],
    classify: Callable[[Estimate], Int[np.ndarray, " rows"]],
    rows: Rows,
) -> Estimate:
    """`finish`, and again with any shared block set free that the resulting classes contradict."""
    evidence, levels = AT_THE_END.among(rows.codes.shape[1]), halved(rows.codes, start.measured)
    while (found := finish(start)).structure.shared:
        structure, classes = found.structure, classify(found)
        is_shared = structure.is_shared.copy()
        for block in structure.shared:
            codes = levels.T[list(structure.blocks[block])]
            is_shared[block] = not differs_by_class(codes, classes, rows.weights, evidence).any()
        if is_shared.sum() == len(structure.shared):
            break
        start = replace(found, measurement=found.measurement.sharing(is_shared))
    return found
