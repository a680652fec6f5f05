"""How the variables go together in pairs: which repeat each other, and which depend on any other.

Variables are joined from the strongest link down. A set is bound only if, with the other variables that
depend on any, it makes `min_blocks`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special
from scipy.sparse.csgraph import connected_components

from cmm_jax.inference.plan import Limits
from cmm_jax.model.rows import Rows, subsample

Sets = tuple[tuple[int, ...], ...]

_NEAR_REPEAT = 0.55  # two balanced yes/no questions reach it when nine answers in ten agree
_STANDS_OUT = 0.9  # of a set's weakest link, the most that a link to another variable may reach
USUAL_REPEATS = 4  # a larger set that outnumbers the other dependent variables marks clear classes
_FALSE_LINKS = 0.01  # the chance that any pair of independent variables is taken for dependent
_FALSE_PARTNER = 0.05  # and the chance that one given variable is taken to depend on some other
_FEWEST_ROWS = 20  # fewer leave it open whether two equal columns are one question
_MOST_ROWS = 10_000
_MOST_LEVELS = 64  # further levels are folded onto these


class Pairs(NamedTuple):
    """`likeness` is mutual information over the geometric mean of the entropies: 1 for a copy."""

    likeness: Float[np.ndarray, "variables variables"]
    p_values: Float[np.ndarray, "variables variables"]

    def dependent(self, among: int | None = None) -> Bool[np.ndarray, "variables variables"]:
        """Bonferroni's test over the pairs of so many variables; by default of all."""
        return self.p_values < _FALSE_LINKS / max(math.comb(among or len(self.p_values), 2), 1)

    def any_dependence(self, variables: Int[np.ndarray, " some"]) -> bool:
        """Fisher's test over all their pairs, which sees weak classes that no one pair shows."""
        p_values = self.p_values[np.ix_(variables, variables)][np.triu_indices(len(variables), 1)]
        return bool(special.chdtrc(2 * len(p_values), -2 * np.log(p_values + 1e-300).sum()) < _FALSE_PARTNER)

    @property
    def isolated(self) -> Bool[np.ndarray, " variables"]:
        """The variables that show no sign of depending on any other."""
        return self.p_values.min(axis=1) > _FALSE_PARTNER / len(self.p_values)

    @property
    def core(self) -> Bool[np.ndarray, " variables"]:
        """Where all dependence lies in one connected set of variables, that set. Otherwise every variable."""
        linked = self.dependent().sum(axis=0) > 0
        links = self.dependent(int(linked.sum()))[linked][:, linked]
        return linked if connected_components(links)[0] == 1 else np.ones(len(linked), bool)


def compare_pairs(rows: Rows, n_levels: Sequence[int]) -> Pairs:
    """Each pair is judged on the rows that show both."""
    if min(len(rows.weights), rows.weights.sum()) > _MOST_ROWS:
        rows = subsample(rows, _MOST_ROWS, np.random.default_rng(0))
    levels = np.minimum(n_levels, _MOST_LEVELS)
    starts, n_variables = np.cumsum(levels) - levels, len(levels)
    shown = np.zeros((len(rows.weights), levels.sum()), np.float32)
    np.put_along_axis(shown, starts + rows.codes % levels, rows.codes >= 0, axis=1)
    likeness, p_values = np.empty((2, n_variables, n_variables))

    def by_variable(values: Float[np.ndarray, "*any levels"]) -> Float[np.ndarray, "*any variables"]:
        return np.add.reduceat(values, starts, axis=-1)

    for variable, (start, count) in enumerate(zip(starts, levels, strict=True)):
        weighted = shown[:, start : start + count].T * rows.weights.astype(np.float32)
        both = (weighted @ shown).astype(float)
        own, theirs = by_variable(both), both.sum(axis=0)
        size = own.sum(axis=0)
        whole = special.entr(size)
        own_entropy = special.entr(own).sum(axis=0) - whole
        their_entropy = by_variable(special.entr(theirs)) - whole
        mutual = own_entropy + their_entropy - (by_variable(special.entr(both).sum(axis=0)) - whole)
        freedom = np.maximum(((own > 0).sum(axis=0) - 1) * (by_variable(1.0 * (theirs > 0)) - 1), 1)
        # Chance alone gives half a nat for each degree of freedom.
        likeness[variable] = (mutual - freedom / 2) / np.sqrt(np.maximum(own_entropy * their_entropy, 1))
        # Williams's correction, without which small samples show dependence too often.
        own_spread, their_spread = _inverse(own).sum(axis=0), by_variable(_inverse(theirs))
        excess = (size * own_spread - 1) * (size * their_spread - 1) * _inverse(6 * size * freedom)
        p_values[variable] = special.chdtrc(freedom, 2 * mutual.clip(0) / (1 + excess.clip(0, 1)))
    np.fill_diagonal(p_values, 1)
    return Pairs(likeness, p_values)


def _inverse(counts: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return (counts > 0) / np.maximum(counts, 1)


def near_repeats(rows: Rows, n_levels: Sequence[int], limits: Limits) -> Sets:
    """Sets of variables that are much alike, and clearly more like each other than like any other."""
    if rows.weights.sum() < _FEWEST_ROWS:
        return ()
    pairs = compare_pairs(rows, n_levels)
    likeness, has_partner = pairs.likeness * pairs.dependent(), ~pairs.isolated
    first, second = np.nonzero(np.triu(likeness >= _NEAR_REPEAT))
    joined, bound = np.arange(len(n_levels)), np.arange(len(n_levels))
    for link in np.argsort(-likeness[first, second], kind="stable"):
        if joined[first[link]] == joined[second[link]]:
            continue
        joined[joined == joined[second[link]]] = joined[first[link]]
        inside = joined == joined[first[link]]
        outside = likeness[inside][:, ~inside].max(initial=0)
        if outside > _STANDS_OUT * likeness[first[link], second[link]]:
            continue
        # Two variables cannot show classes by themselves. More can, and are bound only to protect others.
        size = inside.sum()
        rest = np.append(np.flatnonzero(~inside), first[link])
        all_count = size == 2 or (size <= USUAL_REPEATS and pairs.any_dependence(rest))
        others = bound[~inside & (has_partner | all_count)]
        if len(set(others)) + 1 < limits.min_blocks or size > max(USUAL_REPEATS, len(others) + 1):
            bound[inside] = np.flatnonzero(inside)
        elif limits.allow(np.array(n_levels)[inside].tolist()):
            bound[inside] = first[link]
    return sets_of(bound)


def sets_of(labels: Int[np.ndarray, " variables"]) -> Sets:
    """The groups of two or more variables with equal labels."""
    groups = (tuple(np.flatnonzero(labels == label).tolist()) for label in set(labels.tolist()))
    return tuple(sorted(group for group in groups if len(group) > 1))
