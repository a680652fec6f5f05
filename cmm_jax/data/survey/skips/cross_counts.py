"""Every short column tabulated against the levels of the clustered ones, over all rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.data.labels import Label, Weights
from cmm_jax.data.variable import Variable

MOST_GATE_LEVELS = 12
_CHUNK_CELLS, _GATES_AT_ONCE = 1 << 20, 256


class Column(NamedTuple):
    """A gap has code -1. `kept` holds the labels that the user called answers."""

    variable: Variable
    codes: Int[np.ndarray, " rows"]
    is_clustered: bool
    kept: tuple[Label, ...]


class Level(NamedTuple):
    column: Column
    label: Label


class CrossTable(NamedTuple):
    """For each answer of the gate: the people who hold a level, and those who answered its column."""

    gate: Column
    held: Float[np.ndarray, "answers levels"]
    seen: Float[np.ndarray, "answers levels"]

    def answers(self, chosen: Bool[np.ndarray, " answers"]) -> tuple[Label, ...]:
        return tuple(self.gate.variable.levels[code] for code in np.flatnonzero(chosen))


def cross_tables(columns: Sequence[Column], levels: Sequence[Level], people: Weights) -> Iterator[CrossTable]:
    """Products of indicators, a chunk of rows at a time. Whole counts are exact in any order of the rows."""
    gates = [one for one in columns if 2 <= len(one.variable.levels) <= MOST_GATE_LEVELS]
    owners = {id(column): column for column, _ in levels}
    owner = len(levels) + np.array(list(map(list(owners).index, (id(column) for column, _ in levels))), int)
    wanted = [(column.codes, column.variable.levels.index(label)) for column, label in levels]
    step = max(_CHUNK_CELLS // (len(levels) + 1), 4096)
    for first in range(0, len(gates) if levels else 0, _GATES_AT_ONCE):
        batch = gates[first : first + _GATES_AT_ONCE]
        answers = [(gate.codes, code) for gate in batch for code in range(len(gate.variable.levels))]
        counts = np.zeros((len(answers), len(levels) + len(owners)))
        for rows in (slice(start, start + step) for start in range(0, len(people), step)):
            shown = [codes[rows] == code for codes, code in wanted]
            shown += [column.codes[rows] >= 0 for column in owners.values()]
            given = np.array([codes[rows] == code for codes, code in answers], np.float32)
            counts += (given * people[rows].astype(np.float32)) @ np.array(shown, np.float32).T
        ends = np.cumsum([len(gate.variable.levels) for gate in batch])
        for gate, own in zip(batch, np.split(counts, ends[:-1]), strict=True):
            yield CrossTable(gate, own[:, : len(levels)], own[:, owner])
