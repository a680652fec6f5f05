"""Permutation tests between groups whose class proportions may differ.

Shuffled labels would make the proportions equal too. So each row draws a class from its posterior, and trades
its answers with a row of that class. The answers stay real ones, with any dependence that the model misses.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.inference.em.climb import Estimate
from cmm_jax.model.membership.logit import TINY, ByClass
from cmm_jax.model.rows import Rows, round_weights
from cmm_jax.model.structure import MISSING

_TIE = 1e-4  # EM leaves equal statistics this far apart


class Shuffled(NamedTuple):
    """Rows of weight 1, each in the place of the original row `places`."""

    codes: Int[np.ndarray, "rows variables"]
    places: Int[np.ndarray, " rows"]


def shuffled(
    rng: np.random.Generator,
    rows: Rows,
    null: Estimate,
    shares: ByClass,
    blocks: Iterable[int],
    *,
    within_classes: bool,
) -> Shuffled:
    """The answers of these `blocks` move together. Gaps stay in place, since groups may differ in them."""
    places = np.repeat(np.arange(len(rows.weights)), round_weights(rows.weights))
    classes = (rng.random(len(places)) > shares.cumsum(axis=0)[:-1, places]).sum(axis=0)
    strata, donors = classes * within_classes, np.empty(len(places), int)
    donors[np.argsort(strata, kind="stable")] = np.lexsort((rng.random(len(places)), strata))
    codes, structure = rows.codes[places], null.structure
    for block in blocks:
        variables = list(structure.blocks[block])
        gaps, answers = codes[:, variables] == MISSING, codes[:, variables][donors]
        lacking = ((answers == MISSING) & ~gaps).any(axis=1)
        probs = np.asarray(null.parameters.cell_probs)[:, structure.spans[block]]
        levels = structure.cell_levels(block)
        answers[lacking] = _completed(rng, answers[lacking], classes[donors][lacking], levels, probs)
        codes[:, variables] = np.where(gaps, MISSING, answers)
    return Shuffled(codes, places)


def _completed(
    rng: np.random.Generator,
    answers: Int[np.ndarray, "rows variables"],
    classes: Int[np.ndarray, " rows"],
    levels: Int[np.ndarray, "cells variables"],
    probs: Float[np.ndarray, "classes cells"],
) -> Int[np.ndarray, "rows variables"]:
    """One block's answers, with the gaps drawn from the row's class."""
    kinds, kind = np.unique(np.column_stack([classes, answers]), return_inverse=True, axis=0)
    cells = np.empty(len(answers), int)
    for number, own in enumerate(kinds):
        chances = (probs[own[0]] + TINY) * ((levels == own[1:]) | (own[1:] == MISSING)).all(axis=1)
        among = kind.ravel() == number
        cells[among] = rng.choice(len(levels), among.sum(), p=chances / chances.sum())
    return levels[cells]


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
