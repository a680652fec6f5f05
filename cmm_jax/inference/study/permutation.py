"""Permutation tests between groups whose class proportions may differ.

Shuffled labels would make the proportions equal too. So each row draws a class from its posterior, and trades
its answers with a row of that class. The answers stay real ones, with any dependence that the model misses.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows, round_weights
from cmm_jax.model.structure import MISSING

_TIE = 1e-4  # EM leaves equal statistics this far apart


def shuffled(
    rng: np.random.Generator,
    rows: Rows,
    null: Estimate,
    shares: Float[np.ndarray, "classes rows"],
    blocks: Iterable[int],
    *,
    within_classes: bool,
) -> tuple[Rows, Int[np.ndarray, " places"]]:
    """Rows of weight 1, and the original row in whose place each stands.

    The answers of these `blocks` move together. Gaps stay in place, since groups may differ in them.
    """
    places = np.repeat(np.arange(len(rows.weights)), round_weights(rows.weights))
    classes = (rng.random(len(places)) > shares.cumsum(axis=0)[:-1, places]).sum(axis=0)
    strata, donors = classes * within_classes, np.empty(len(places), int)
    donors[np.argsort(strata, kind="stable")] = np.lexsort((rng.random(len(places)), strata))
    codes, structure = rows.codes[places], null.structure
    for block in blocks:
        variables = list(structure.blocks[block])
        gaps, answers = codes[:, variables] == MISSING, codes[:, variables][donors]
        lacking = ((answers == MISSING) & ~gaps).any(axis=1)
        answers[lacking] = null.measurement.draw_gaps(block, answers[lacking], classes[donors][lacking], rng)
        codes[:, variables] = np.where(gaps, MISSING, answers)
    known = None if rows.known is None else rows.known[places if within_classes else places[donors]]
    return Rows(codes, np.ones(len(codes)), known=known), places


def p_values(
    statistics: Float[np.ndarray, "replicates+1 tests"],
) -> tuple[Float[np.ndarray, " tests"], Float[np.ndarray, " tests"], Float[np.ndarray, " tests"]]:
    """Of the first row among all: each test's p-value, its standard score, and a p-value for the family.

    That is the chance of such a score in this test or a weaker one (Westfall and Young, 1993). Holm's
    product could not reach 5% with fewer than 20 replicates for each test.
    """
    scores = (statistics - statistics.mean(axis=0)) / np.maximum(statistics.std(axis=0), 1.0)
    family = [np.mean(scores[:, scores[0] <= own].max(axis=1) >= own - _TIE) for own in scores[0]]
    own = np.mean(statistics >= statistics[0] - _TIE, axis=0)
    return own, scores[0], np.maximum(family, own)
