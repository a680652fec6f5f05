"""Imputed and simulated rows in which the follow-ups of a closed gate stay skipped.

The codes here are those of `Codebook.as_asked`, where a follow-up's last level is its label for a skip.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.survey.follow_ups import FollowUps
from cmm_jax.model.structure import MISSING

Codes = Int[np.ndarray, "rows variables"]


def as_answered(codebook: Codebook, drawn: Codes, seed: int) -> pd.DataFrame:
    """Simulated rows in labels. A gate that was not clustered closes at random, as often as when fitted."""
    codes, rng = np.array(drawn), np.random.default_rng([seed, 1])
    for group in codebook.follow_ups:
        places, skips, gate, closed = _parts(codebook, group)
        is_closed = rng.random(len(codes)) < group.share if gate is None else closed[codes[:, gate]]
        codes[np.flatnonzero(is_closed)[:, None], places] = skips
    return codebook.as_asked.decode(codes)


def fill_respecting_skips(
    codebook: Codebook, codes: Codes, fill: Callable[[Codes, Bool[np.ndarray, "rows levels"] | None], Codes]
) -> Codes:
    """`fill` completes the model's own codes, from the levels that each row is allowed."""
    if not codebook.follow_ups:
        return fill(codes, None)
    n_levels = np.array(codebook.n_levels)
    first_level, is_skip = n_levels.cumsum() - n_levels, codes == n_levels
    allowed = np.ones((len(codes), n_levels.sum()), bool)
    for group in codebook.follow_ups:
        places, _, gate, closed = _parts(codebook, group)
        if gate is not None:  # the follow-ups tell on which side a missing gate lies
            skipped = is_skip[:, places].sum(axis=1)
            vote = 2 * skipped - (codes[:, places] != MISSING).sum(axis=1)
            told = (
                (vote != 0)
                & (codes[:, gate] == MISSING)
                & (0 < closed[: n_levels[gate]].sum() < n_levels[gate])
            )
            own = first_level[gate] + np.arange(n_levels[gate])
            allowed[np.ix_(told, own)] = closed[: n_levels[gate]] == (vote[told, None] > 0)
    filled = np.where(is_skip, codes, fill(np.where(is_skip, MISSING, codes), allowed))
    for group in codebook.follow_ups:
        places, skips, gate, closed = _parts(codebook, group)
        is_gap = codes[:, places] == MISSING
        is_closed = (is_gap | is_skip[:, places]).all(axis=1) if gate is None else closed[filled[:, gate]]
        filled[:, places] = np.where(is_gap & is_closed[:, None], skips, filled[:, places])
    return filled


def _parts(
    codebook: Codebook, group: FollowUps
) -> tuple[list[int], list[int], int | None, Bool[np.ndarray, " gate_levels"]]:
    """The follow-ups and their codes for a skip; the gate, if it is clustered, and which levels close it."""
    places = list(map(codebook.names.index, group.columns))
    gate = codebook.names.index(group.gate) if group.gate in codebook.names else None
    levels = () if gate is None else codebook.as_asked.variables[gate].levels
    closed = np.array([level in group.closed for level in levels], bool)
    return places, [codebook.n_levels[place] for place in places], gate, closed
