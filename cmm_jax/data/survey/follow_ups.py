"""Follow-up questions: columns in which one label fills the rows that a gate's answer picks out.

Left as a level, that label repeats the gate in every follow-up, and the gate becomes the classes. Read as a
gap, it gives the exact likelihood of the follow-ups given the gate.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.data.labels import Label, as_number, level_key, listing
from cmm_jax.data.survey.scales import is_usual_answer

_SAYS_SKIPPED = re.compile(
    r".*(skip|not? ?appl|n[o']t apply|inap|not? ?asked|not shown|not in universe|n[o']t relevant|filter).*"
    r"|n\W*[/.]\W*a\W*|niu|-+|-[2-9]|-\d\d+|9[5-9]|99+[5-9]|88+|77+"
)
_SAYS_NOTHING = re.compile(
    r"-?\d+(\.0)?|no(n|ne|thing)?|not? .*|never|nil|nein|nie|kein.*|aucun.*|missing|blank"
)
# The share of rows, on either side of the gate, that may break its rule. The less the label itself says, the
# more exact the rule must be, for clear classes also pick out rows.
_SLACK_IF_SAID, _SLACK_IF_SPECIAL, _SLACK_IF_USUAL = 0.15, 0.05, 0.015
_MOST_GATES = 2  # a gate and a repeat of it; more columns that pick out the same rows mark a class
_MOST_GATE_LEVELS = 12
_ECHO = 0.8
_LEAST_ROWS = 8  # on each side of a gate
_LEAST_VARIETY = 0.03  # of its answers must differ from the commonest, or a column only repeats the gate
MOST_ROWS = 5000


@dataclass(frozen=True)
class FollowUps:
    """`columns` hold `label` where the `gate` has one of the `closed` answers: in this `share` of the rows.

    The gate is None if no one column picks out those rows.
    """

    columns: tuple[str, ...]
    label: Label
    gate: str | None
    closed: tuple[Label, ...]
    share: float


class Column(NamedTuple):
    """A gap has code -1."""

    name: str
    levels: Sequence[Label]
    codes: Int[np.ndarray, " rows"]
    is_clustered: bool = True


class _Match(NamedTuple):
    """A level of a column that follows a gate, up to `slack`."""

    slack: float
    column: Column
    label: Label
    gate: Column
    closed: tuple[Label, ...]

    @property
    def is_sibling(self) -> bool:
        """The gate only holds the same label in the same rows."""
        return self.closed == (self.label,) and len(self.gate.levels) > 2


def find_follow_ups(columns: Sequence[Column], weights: Float[np.ndarray, " rows"]) -> list[FollowUps]:
    """Outer gates come before those nested in them."""
    matches = sorted(_matches(columns, weights), key=lambda one: repr(level_key(one.label)))
    found: dict[tuple, list[Column]] = {}
    taken: set[str] = set()
    for _, alike in groupby(matches, lambda one: repr(level_key(one.label))):
        for match in _believable(list(alike), columns):
            if match.column.name not in taken:
                taken.add(match.column.name)
                gate = (None, ()) if match.is_sibling else (match.gate.name, match.closed)
                found.setdefault((match.label, *gate), []).append(match.column)
    groups = [
        FollowUps(
            tuple(one.name for one in own), label, name, closed, round(_share(own[0], label, weights), 6)
        )
        for (label, name, closed), own in found.items()
    ]
    return sorted(groups, key=lambda group: group.share)


def _share(column: Column, label: Label, weights: Float[np.ndarray, " rows"]) -> float:
    return float(weights @ (column.codes == column.levels.index(label)) / (weights @ (column.codes >= 0)))


def _believable(matches: list[_Match], columns: Sequence[Column]) -> list[_Match]:
    """Of the matches of one label, the best of each column that is a follow-up, in the table's order."""
    label, followers = matches[0].label, {match.column.name for match in matches}
    others = [one for one in columns if one.is_clustered and one.name not in followers]
    is_special = not is_usual_answer(label) and not any(label in one.levels for one in others)
    slack = _SLACK_IF_SPECIAL if is_special else _SLACK_IF_USUAL
    could_skip = is_special or _SAYS_NOTHING.fullmatch(str(label).lower())
    best = []
    for column in (one for one in columns if one.name in followers):
        own = [match for match in matches if match.column is column]
        if not _says_skipped(label, column):
            own = [match for match in own if match.slack <= slack and not _echoes(match)]
            n_gates = sum(match.gate.is_clustered and match.gate.name not in followers for match in own)
            if n_gates > _MOST_GATES or not could_skip:
                continue
            # A known group that is left out of the clustering may pick out rows just as well.
            can_be_outside = is_special and len(others) > 1
            own = [
                match
                for match in own
                if can_be_outside
                or (match.gate.is_clustered and not match.is_sibling and not _repeats(match.gate, column))
            ]
        if own:
            best.append(
                min(own, key=lambda match: (match.is_sibling, match.slack, not match.gate.is_clustered))
            )
    # One column alone may as well be a finer form of its gate, and is then bound to it as a near repeat.
    return [match for match in best if len(best) > 1 or _says_skipped(label, match.column)]


def _says_skipped(label: Label, column: Column) -> bool:
    """A negative number does so only where it is the column's one negative, and so no end of a scale."""
    numbers = [as_number(level) or 0 for level in column.levels]
    is_on_scale = (as_number(label) or 0) < 0 and -(as_number(label) or 0) in numbers
    return bool(_SAYS_SKIPPED.fullmatch(str(label).lower().replace("_", " "))) and not is_on_scale


def _echoes(match: _Match) -> bool:
    """The column gives the gate's own answers in its other rows too, so it is the same question again."""
    column, gate = match.column, match.gate
    answered = (column.codes >= 0) & (gate.codes >= 0) & (column.codes != column.levels.index(match.label))
    return column.levels == gate.levels and np.mean((column.codes == gate.codes)[answered]) > _ECHO


def _repeats(gate: Column, column: Column) -> bool:
    return set(gate.levels) == set(column.levels)


def _matches(columns: Sequence[Column], weights: Float[np.ndarray, " rows"]) -> Iterator[_Match]:
    """Every pair of a level and a gate whose answers nearly decide whether a row has that level."""
    targets = [one for one in columns if one.is_clustered and len(one.levels) > 2]
    if not targets:
        return
    shown = np.hstack([_indicators(one) for one in targets]).astype(np.float32)
    sizes = np.array([len(one.levels) for one in targets])
    starts, owner = sizes.cumsum() - sizes, np.arange(len(targets)).repeat(sizes)
    for gate in (one for one in columns if 2 <= len(one.levels) <= _MOST_GATE_LEVELS):
        held = (_indicators(gate).T * weights).astype(np.float32) @ shown
        seen = np.add.reduceat(held, starts, axis=1)[:, owner]
        closed = held > seen / 2
        n_closed, n_open = (seen * closed).sum(axis=0), (seen * ~closed).sum(axis=0)
        answered, stray = ((seen - held) * closed).sum(axis=0), (held * ~closed).sum(axis=0)
        slack = np.maximum(answered / np.maximum(n_closed, 1), stray / np.maximum(n_open, 1))
        # The rows that break the rule must not be a great part of the smaller side, either.
        slack = np.maximum(slack, (answered + stray) / np.maximum(np.minimum(n_closed, n_open), 1) / 3)
        for level in np.flatnonzero(
            (slack <= _SLACK_IF_SAID) & (np.minimum(n_closed, n_open) >= _LEAST_ROWS)
        ):
            column, place = targets[owner[level]], level - starts[owner[level]]
            answers = np.delete(held[~closed[:, level]][:, owner == owner[level]], place, axis=1)
            varies = answers.max(axis=1).sum() <= (1 - _LEAST_VARIETY) * answers.sum()
            if column is not gate and (varies or _says_skipped(column.levels[place], column)):
                labels = tuple(gate.levels[code] for code in np.flatnonzero(closed[:, level]).tolist())
                yield _Match(float(slack[level]), column, column.levels[place], gate, labels)


def _indicators(column: Column) -> Bool[np.ndarray, "rows levels"]:
    return column.codes[:, None] == np.arange(len(column.levels))


def follow_up_notice(groups: Sequence[FollowUps], *, as_gaps: bool) -> str:
    """One notice for all gates."""
    sentences = []
    for group in groups:
        where = "in the same rows"
        if group.gate is not None:
            where = f"where {group.gate!r} is {' or '.join(map(repr, group.closed))}"
        kind = (
            "look like follow-up questions: they hold"
            if group.columns[1:]
            else "looks like a follow-up question: it holds"
        )
        sentences.append(f"{listing(group.columns, 25)} {kind} {group.label!r} {where}.")
    remedy = (
        "Those cells are read as gaps, so that a gate counts once and does not become the classes. To keep "
        "them as answers, pass follow_ups=False (--no-follow-ups)."
        if as_gaps
        else "This model keeps those cells as answers, so a gate counts several times and may become the "
        "classes. To read them as gaps, pass follow_ups=True (--follow-ups)."
    )
    return " ".join([*sentences, remedy])


def skip_labels(groups: Sequence[FollowUps]) -> Mapping[str, Label]:
    return {name: group.label for group in groups for name in group.columns}
