"""Tick boxes that export as 0 behind a gate. A 0 is an answer too, so these are only ever a doubt."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from cmm_jax.data.labels import Label, level_key
from cmm_jax.data.survey.skips.cross_counts import CrossTable, Level
from cmm_jax.data.survey.skips.follow_ups import FollowUps

_SAYS_NO = re.compile(r"0|false|no|none|never|unchecked|not (selected|mentioned|chosen)|non|nein|nie|-+")
# Ticks are counted against the number that the other rows would lead one to expect.
_FEW, _HARDLY_ANY = 0.15, 0.01  # in one box; in all boxes together
_LEAST_EXPECTED, _LEAST_IN_ALL = 3, 50
_LEAST_ALIKE = 3
_LEAST_MIXED = 0.1  # of a box's ticks, or it only repeats the gate


def says_no(label: Label) -> bool:
    return bool(_SAYS_NO.fullmatch(str(level_key(label, merge_case=True)).lower()))


def gated_boxes(
    table: CrossTable, levels: Sequence[Level], is_unticked: Bool[np.ndarray, " levels"]
) -> Iterator[FollowUps]:
    """Several columns that say "no" wherever the gate has some answer, and elsewhere only at times."""
    gate, held, seen = table
    ticks = seen - held
    is_mixed = np.minimum(held, ticks).sum(axis=0) >= _LEAST_MIXED * ticks.sum(axis=0)
    for code, answer in enumerate(gate.variable.levels):
        rates = (ticks.sum(axis=0) - ticks[code]) / np.maximum(seen.sum(axis=0) - seen[code], 1)
        expected = rates * seen[code]
        quiet = np.flatnonzero(is_unticked & (expected >= _LEAST_EXPECTED) & (ticks[code] <= _FEW * expected))
        boxes = [at for at in quiet.tolist() if levels[at].column is not gate]
        # Among items on one scale, two follow from a third often enough, and dummies of one question exclude
        # each other.
        alike = [at for at in boxes if levels[at].column.variable.levels == gate.variable.levels]
        if len(alike) < _LEAST_ALIKE or not says_no(answer):
            boxes = [at for at in boxes if at not in alike]
        closed = ticks[:, boxes].sum(axis=1) < _HARDLY_ANY * seen[:, boxes] @ rates[boxes]
        mixed = [at for at in boxes if is_mixed[at]]
        if closed[code] and len(mixed) > 1 and expected[mixed].sum() >= _LEAST_IN_ALL:
            names = tuple(levels[at].column.variable.name for at in boxes)
            share = float(seen[closed].sum() / seen.sum())
            yield FollowUps(names, levels[boxes[0]].label, gate.variable.name, table.answers(closed), share)
