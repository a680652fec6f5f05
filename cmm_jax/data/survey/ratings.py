"""Which columns look like rating scales, so that `ordered` can be offered for them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from cmm_jax.data.labels import Label, Weights
from cmm_jax.data.levels import EncodedColumn
from cmm_jax.data.ordered import Scale, scale_of
from cmm_jax.data.survey.scales import certain_order, leading_number
from cmm_jax.data.variable import Variable

_FEWEST_ITEMS, _MOST_STEPS = 3, 11
_MOST_CROSSED, _MOST_ROWS = 12, 20_000
_LEAST_TREND, _LEAST_Z = 0.3, 4

Ratings = dict[EncodedColumn, Scale]


def rating_scales(coded: Sequence[EncodedColumn], weights: Weights, fillers: Mapping[str, Any]) -> Ratings:
    """Three or more columns on one scale, and any longer scales beside them, in the table's order."""
    groups: dict[tuple[Label, ...], Ratings] = {}
    for column in coded:
        if column.variable.bins is None and 2 < len(column.variable.levels) < 2 * _MOST_STEPS:
            scale = scale_of(column, fillers.get(column.variable.name))
            steps = tuple(scale.steps or ())
            is_cut = len(steps) == 3 and str(steps[0]).casefold() == "low"  # more often a measure's thirds
            if 2 < len(steps) <= _MOST_STEPS and not is_cut:
                groups.setdefault(steps, {})[column] = scale
    found: Ratings = {}
    for steps, group in sorted(groups.items(), key=lambda pair: -len(pair[1])):
        is_set = len(group) >= _FEWEST_ITEMS
        is_worded = all(leading_number(step) is None for step in steps) and certain_order(steps)
        # Lone codes of three levels too often follow a trend by chance.
        if (is_set or (found and (is_worded or len(steps) > 3))) and (
            is_worded or _follow_trends(group, group if is_set else found, len(steps), weights)
        ):
            found |= group
    return {column: found[column] for column in coded if column in found}


def ordered_setting(ratings: Collection[str], variables: Sequence[Variable]) -> Any:
    """The shortest value of `ordered`. A binary column has an order either way."""
    return all(one.name in ratings or len(one.levels) < 3 for one in variables) or list(ratings)


def _follow_trends(group: Ratings, others: Ratings, n_steps: int, weights: Weights) -> bool:
    """Numbers may be mere codes. On a scale, correlations make up much of the pairs' chi-squared."""
    rows = slice(None, None, 1 + len(weights) // _MOST_ROWS)
    counts = (weights / weights.mean() if (weights % 1).any() else weights)[rows]
    own, partners = (list(ratings)[:_MOST_CROSSED] for ratings in (group, others))
    ranks = {one: (group | others)[one].ranks(one)[one.codes[rows]] for one in {*own, *partners}}
    trend, excess, df, width = 0.0, 0.0, 0, _MOST_STEPS + 1
    for first, second in ((a, b) for a in own for b in partners if a is not b):
        cells = (ranks[first] + 1) * width + ranks[second] + 1
        table = np.bincount(cells, counts, width**2).reshape(width, width)[1:, 1:]
        table = table[table.any(axis=1)][:, table.any(axis=0)]
        if min(table.shape) < 2:
            continue
        n, margins = table.sum(), (table.sum(axis=1), table.sum(axis=0))
        x, y = (np.arange(len(margin)) - np.arange(len(margin)) @ margin / n for margin in margins)
        free = (len(x) - 1) * (len(y) - 1)
        trend += n * (x @ table @ y) ** 2 / (x**2 @ margins[0] * (y**2 @ margins[1])) - 1
        excess += n * (table**2 / np.outer(*margins)).sum() - n - free
        df += free
    # Codes that merely tend to be equal give a share of 1 / (steps - 1). A set has each pair twice.
    return excess > _LEAST_Z * np.sqrt(4 * df) and trend > max(_LEAST_TREND, 1.1 / (n_steps - 1)) * excess
