"""Guessing at follow-ups: a label of their own fills the rows that a gate's answer picks out.

Clear classes also pick out rows, so only a nearly exact rule is acted on, and the rest is told as a doubt.

A case needs 8 rows on each side of the gate, and at most 15% against the rule. It is clear with 5% against if
it has both supports: a label that says it was skipped, and a gate that is clustered and on a scale of its
own. With one support 2% may be against, and another label must then fill several follow-ups. If the table
lacks the gate, or over two columns pick out the same rows, only a label that says so counts, and no row may
be against. Whole frequencies count as so many rows, and other weights as one.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cmm_jax.data.labels import Label, Weights, as_number, level_key
from cmm_jax.data.survey.scales import is_usual_answer
from cmm_jax.data.survey.skips.cross_counts import MOST_GATE_LEVELS, Column, CrossTable, Level, cross_tables
from cmm_jax.data.survey.skips.follow_ups import FollowUps, skip_labels
from cmm_jax.data.survey.skips.tick_boxes import gated_boxes, says_no

_SAYS_SKIPPED = re.compile(
    r"\W*(\d+\W+)?((legitimate|valid|logical|question) )?"
    r"(skip(ped)?|not (applicable|asked|shown|in universe)|inapplicable|does(n.t| not) apply|n[/.]a|niu|iap)"
    r"(\W*| ?[(:,].*| - .*)"
)
# The share of rows that may break a rule: for a doubt; and to act with none, one or both of its supports.
_LOOSE, _NEARLY_EXACT = 0.15, (-1, 0.02, 0.05)
_LEAST_ROWS = 8  # on each side of a gate
_MOST_GATES = 2  # a gate and a repeat of it; more columns that pick out the same rows mark a class
_LEAST_VARIETY = 0.03  # of its answers must differ from the commonest, or a column only repeats the gate


class Match(NamedTuple):
    """A level, which this `share` of the rows hold, and a `gate` whose `closed` answers pick them out.

    `broken` is the share of rows that break that rule, and `slack` the worst such share on either side.
    """

    level: Level
    gate: Column
    closed: tuple[Label, ...]
    share: float
    broken: float
    slack: float

    @property
    def is_sibling(self) -> bool:
        """The gate only holds the same label in the same rows."""
        closed = [_key(Level(self.gate, label)) for label in self.closed]
        return closed == [_key(self.level)] and len(self.gate.variable.levels) > 2

    @property
    def has_own_gate(self) -> bool:
        """A column that is left out may be the very groups that the user hopes to find."""
        return self.gate.is_clustered and not self.is_sibling


class Guesses(NamedTuple):
    """`loose` has the closest match of each level, whatever was made of it."""

    sure: list[FollowUps]
    doubtful: list[FollowUps]
    loose: list[Match]


def says_skipped(label: Label | None) -> bool:
    return bool(_SAYS_SKIPPED.fullmatch(str(label).lower().replace("_", " ")))


def guess_follow_ups(columns: Sequence[Column], people: Weights) -> Guesses:
    """`people` says how many each row stands for."""
    levels = [level for one in columns if one.is_clustered for level in _commonest(one, people)]
    can_skip = np.array([len(column.variable.levels) > 2 for column, _ in levels], bool)
    is_unticked = np.array([says_no(label) and label not in column.kept for column, label in levels], bool)
    matches, boxes = defaultdict(list), list[FollowUps]()
    for table in cross_tables(columns, levels, people):
        boxes += gated_boxes(table, levels, is_unticked)
        for place, match in _matches(table, levels, can_skip):
            matches[place].append(match)
    answers = {_key(level) for place, level in enumerate(levels) if place not in matches}
    by_level = [matches[place] for place in sorted(matches)]
    judged = [verdict for own in by_level for verdict in _judge(own, answers, people)]
    sure = [one for one in as_groups(match for match, is_sure in judged if is_sure) if _are_several([one])]
    if len(skip_labels(sure)) == sum(one.is_clustered for one in columns):
        sure = []  # a label that fills whole rows may as well be a class
    told, groups = list(sure), as_groups(match for match, _ in judged)
    by_gate = defaultdict(list)  # each follow-up may have a label of its own
    for one in groups:
        by_gate[one.gate or one, one.closed].append(one)
    groups = [one for own in by_gate.values() if _are_several(own) for one in own]
    # Boxes behind nested gates are put behind the inner one, which closes more rows.
    for one in groups + sorted(boxes, key=lambda box: -box.share):
        taken = skip_labels(told)
        rest = replace(one, columns=tuple(name for name in one.columns if name not in taken))
        told += [rest] * (len(rest.columns) > (rest.gate is None))
    loose = [min(own, key=lambda match: (match.is_sibling, match.slack)) for own in by_level]
    return Guesses(sure, told[len(sure) :], loose)


def _judge(matches: list[Match], answers: set[Label], people: Weights) -> Iterator[tuple[Match, bool]]:
    """The best of one level's matches and whether it is sure; nothing if the level is a plain answer."""
    column, label = level = matches[0].level
    gates = [one.broken for one in matches if one.has_own_gate]
    is_class = sum(broken <= 2 * min(gates) + 0.03 for broken in gates) > _MOST_GATES
    if not (is_said := says_skipped(label)):
        number = as_number(label)
        is_answer = is_usual_answer(label) or _key(level) in answers if number is None else 1 <= number <= 5
        if is_class or (is_answer and not says_no(label)):
            return
        own_levels = column.variable.levels
        matches = [one for one in matches if one.has_own_gate or one.broken == 0]
        matches = [one for one in matches if one.is_sibling or one.gate.variable.levels != own_levels]

    def is_sure(match: Match) -> bool:
        is_on_its_scale = set(match.gate.variable.levels) <= set(column.variable.levels)
        supports = is_said + (match.has_own_gate and not is_on_its_scale)
        return match.broken <= min(_NEARLY_EXACT[supports], 0 if is_class or match.is_sibling else 1)

    best = min(matches, key=lambda one: (not is_sure(one), one.is_sibling, one.broken), default=None)
    if best is not None and label not in column.kept and (is_said or _varies(best, people)):
        if best.is_sibling:  # so that all which hold the label in the same rows form one group
            siblings = [column, *(one.gate for one in matches if one.is_sibling)]
            yield best._replace(gate=min(siblings, key=lambda one: one.variable.name)), is_sure(best)
        else:
            yield best, is_sure(best)


def as_groups(matches: Iterable[Match]) -> list[FollowUps]:
    """Those of one gate and label together, and each column once."""
    groups: dict[tuple[Label, str, tuple[Label, ...]], FollowUps] = {}
    for name, match in {match.level.column.variable.name: match for match in matches}.items():
        gate, closed = (None, ()) if match.is_sibling else (match.gate.variable.name, match.closed)
        key = _key(match.level), match.gate.variable.name, closed
        group = groups.get(key, FollowUps((), match.level.label, gate, closed, round(match.share, 6)))
        groups[key] = replace(group, columns=(*group.columns, name))
    return sorted(groups.values(), key=lambda group: group.share)


def _are_several(groups: list[FollowUps]) -> bool:
    """One column alone may as well be a finer form of its gate, and is then bound to it as a near repeat."""
    return len(skip_labels(groups)) > 1 or bool(groups[0].gate and says_skipped(groups[0].label))


def _matches(
    table: CrossTable, levels: Sequence[Level], can_skip: Bool[np.ndarray, " levels"]
) -> Iterator[tuple[int, Match]]:
    """The levels that the gate's answers nearly decide, each with its place."""
    gate, held, seen = table
    closed = held > seen / 2
    n_closed, n_open = (seen * closed).sum(axis=0), (seen * ~closed).sum(axis=0)
    answered, stray = ((seen - held) * closed).sum(axis=0), (held * ~closed).sum(axis=0)
    smaller = np.minimum(n_closed, n_open)
    # The rows that break the rule must not be a great part of the smaller side, either.
    broken = (answered + stray) / np.clip(3 * smaller, 1, np.maximum(n_closed + n_open, 1))
    slack = np.max([broken, answered / np.maximum(n_closed, 1), stray / np.maximum(n_open, 1)], axis=0)
    for at in np.flatnonzero(can_skip & (slack <= _LOOSE) & (smaller >= _LEAST_ROWS)).tolist():
        if levels[at].column is not gate:
            share = float(held[:, at].sum() / seen[:, at].sum())
            yield at, Match(levels[at], gate, table.answers(closed[:, at]), share, broken[at], slack[at])


def _varies(match: Match, people: Weights) -> bool:
    (column, label), gate = match.level, match.gate
    width = len(column.variable.levels)
    rows = (column.codes >= 0) & (column.codes != column.variable.levels.index(label)) & (gate.codes >= 0)
    pairs = gate.codes[rows] * width + column.codes[rows]
    counts = np.bincount(pairs, people[rows], MOST_GATE_LEVELS * width)
    return bool(counts.reshape(-1, width).max(axis=1).sum() <= (1 - _LEAST_VARIETY) * counts.sum())


def _commonest(column: Column, people: Weights) -> list[Level]:
    """The levels worth trying, which bounds the work on a long column. A bin's label is ours, so none is."""
    labels = column.variable.levels if column.variable.bins is None else ()
    sizes = np.bincount(column.codes + 1, people, len(labels) + 1)[1:]
    order = sorted(range(len(labels)), key=lambda code: (not says_skipped(labels[code]), -sizes[code]))
    return [Level(column, labels[code]) for code in sorted(order[:MOST_GATE_LEVELS])]


def _key(level: Level) -> Label:
    return level_key(level.label, merge_case=level.column.variable.merge_case)
