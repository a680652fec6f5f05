"""Imputed and simulated rows in which the follow-ups of a closed gate stay skipped."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from cmm_jax.data.codebook import Codebook, SideReader
from cmm_jax.data.frames import column_names, match_column, take_labels
from cmm_jax.data.labels import Label
from cmm_jax.data.survey.skips.follow_ups import CLOSED, OPEN, UNKNOWN, FollowUps, Sides, shut
from cmm_jax.data.variable import Variable
from cmm_jax.model.structure import MISSING

Codes = Int[np.ndarray, "rows variables"]
RowMask = Bool[np.ndarray, " rows"]
Fill = Callable[[Bool[np.ndarray, "rows levels"] | None], Codes]
Skips = dict[str, list[tuple[Label | None, RowMask]]]  # by column: each label for a skip, and where it goes


def as_answered(
    codebook: Codebook, drawn: Codes, seed: int, given: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Simulated rows in labels. A gate that is neither drawn nor `given` closes as often as when fitted.

    Declared gates that are not clustered come last, so that the rows can be read again.
    """
    table, rng = codebook.decode(drawn), np.random.default_rng([seed, 1])
    if not codebook.follow_ups:
        return table
    given = table.iloc[:, :0] if given is None else given
    codes = dict(zip(codebook.names, np.asarray(drawn).T, strict=True))
    for gate, shares in codebook.declared_gates:
        if (place := match_column(column_names(given), gate.name)) is None:
            codes[gate.name] = rng.choice(len(shares), len(table), p=np.divide(shares, sum(shares)))
        table[gate.name] = gate.decode(codes[gate.name]) if place is None else given.iloc[:, place].array
    own, theirs = codebook.side_reader(table), codebook.side_reader(given)

    def is_closed(group: FollowUps) -> RowMask:
        sides = (own if group.gate in codes else theirs)(group.gate, group.closed)
        unknown = sides == UNKNOWN
        return np.where(unknown, unknown.any() and rng.random(len(table)) < group.share, sides == CLOSED)

    for name, skips in _skips(codebook, is_closed).items():
        if name in codes:
            table[name] = _with_skips(codebook.with_gates[name], codes[name], skips)
    return table


def filled_columns(
    codebook: Codebook, codes: Codes, read: SideReader, fill: Fill
) -> Iterator[tuple[Any, RowMask]]:
    """For each variable: its labels, and the gaps that were filled.

    `fill` completes the `codes`, from the levels that each row is allowed. `read` shows the rows as given.
    """
    not_asked, n_rows = codebook.not_asked(read), len(codes)
    nowhere = np.zeros(n_rows, bool)
    cells = {
        (name, one.label): read(name, [one.label]) for one in codebook.follow_ups for name in one.columns
    }
    opened: dict[str | None, RowMask] = defaultdict(nowhere.copy)  # the rows with an answer below this gate
    answered, skipped = {}, {}
    for group in reversed(codebook.follow_ups):
        shown = [
            np.where(not_asked.get(name, nowhere), UNKNOWN, cells[name, group.label])
            for name in group.columns
        ]
        below = [opened[name] for name in group.columns]
        answered[group] = (np.array(shown) == OPEN).any(axis=0) | np.any(below, axis=0)
        skipped[group] = (np.array(shown) == CLOSED).any(axis=0) & ~answered[group]
        if group.gate is not None:
            opened[group.gate] |= answered[group]
    filled = fill(_allowed_levels(codebook, codes, answered, skipped) if codebook.follow_ups else None)

    def is_closed(group: FollowUps) -> RowMask:
        likely = skipped[group] | ~(answered[group] | opened[group.gate])
        if group.gate in codebook.names:
            place = codebook.names.index(group.gate)
            likely = _closing(codebook.variables[place], group)[filled[:, place]]
        sides = read(group.gate, group.closed)
        return np.where(sides == UNKNOWN, likely, sides == CLOSED)

    skips = _skips(codebook, is_closed)
    for variable, own, whole in zip(codebook.variables, codes.T, filled.T, strict=True):
        name, gaps = variable.name, own == MISSING
        labels = [(label, rows & gaps & ~opened[name]) for label, rows in skips.get(name, ())]
        kept = [(label, gaps & (cells[name, label] == CLOSED)) for label, _ in labels]
        yield _with_skips(variable, whole, labels + kept), gaps & ~np.any([rows for _, rows in kept], axis=0)


def _allowed_levels(
    codebook: Codebook, codes: Codes, answered: dict[FollowUps, RowMask], skipped: dict[FollowUps, RowMask]
) -> Bool[np.ndarray, "rows levels"]:
    """The follow-ups tell on which side a missing gate lies. An answer counts before a skip."""
    ends = np.cumsum(codebook.n_levels)
    allowed = np.ones((len(codes), ends[-1]), bool)
    for evidence, is_closed in ((answered, False), (skipped, True)):
        for group, rows in evidence.items():
            if group.gate in codebook.names:
                place = codebook.names.index(group.gate)
                own = allowed[:, ends[place] - codebook.n_levels[place] : ends[place]]
                left = own & (_closing(codebook.variables[place], group) == is_closed)
                told = rows & (codes[:, place] == MISSING) & left.any(axis=1)
                own[told] = left[told]
    return allowed


def _closing(gate: Variable, group: FollowUps) -> Bool[np.ndarray, " levels"]:
    return np.array([level in group.closed for level in gate.levels])


def _skips(codebook: Codebook, is_closed: Callable[[FollowUps], RowMask]) -> Skips:
    behind: dict[str, Sides] = {}
    skips: Skips = defaultdict(list)
    for group in codebook.follow_ups:
        rows = shut(behind, group, np.where(is_closed(group), CLOSED, OPEN)) == CLOSED
        for name in group.columns:
            skips[name].append((group.label, rows))
    return skips


def _with_skips(
    variable: Variable, codes: Int[np.ndarray, " rows"], skips: list[tuple[Label | None, RowMask]]
) -> Any:
    """The labels of the codes, as a pandas array. A skip without a label is a gap."""
    if variable.is_measured:
        values = pd.Series(variable.decode(codes))
        for label, rows in (one for one in skips if one[1].any()):
            values = values.astype(object if isinstance(label, str) else float).mask(rows, label)
        return values.array
    labels = list(variable.levels)
    for label, rows in skips:
        labels += [] if label is None or label in labels else [label]
        codes = np.where(rows, MISSING if label is None else labels.index(label), codes)
    return take_labels(labels, codes)
