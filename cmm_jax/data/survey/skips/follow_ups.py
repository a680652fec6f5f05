"""Follow-up questions, which are asked only where a gate is open, and the option that declares them.

Left as a level, whatever fills a skipped cell repeats the gate in every follow-up, and the gate becomes the
classes. Read as a gap, it gives the exact likelihood of the follow-ups given the gate.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from cmm_jax.data.frames import column_name
from cmm_jax.data.labels import Label, as_label, as_list, listing
from cmm_jax.errors import CmmError

# The side of a gate on which each row lies. Behind several gates, the greatest holds.
OPEN, UNKNOWN, CLOSED = range(3)
Sides = Int[np.ndarray, " rows"]

_KEYS = ("gate", "closed", "columns")
_EXAMPLE = "[{'gate': 'has_pet', 'closed': ['no'], 'columns': ['cat', 'dog']}]"


@dataclass(frozen=True)
class FollowUps:
    """`columns` hold `label`, or else blanks, where the `gate` has one of the `closed` answers: in this
    `share` of the rows. The gate is None if the table lacks it.

    If the user `declared` them, the gate says which cells are gaps. Otherwise the label does.
    """

    columns: tuple[str, ...]
    label: Label | None
    gate: str | None
    closed: tuple[Label, ...]
    share: float = 0.0
    declared: bool = False

    @property
    def declaration(self) -> dict[str, Any]:
        """An entry of the option. For a gate that the table lacks, the first follow-up stands in."""
        if self.gate is None:
            return {"gate": self.columns[0], "closed": [self.label], "columns": list(self.columns[1:])}
        return {"gate": self.gate, "closed": list(self.closed), "columns": list(self.columns)}


class Settled(NamedTuple):
    """As `follow_ups`: the user's setting, with no guess acted on but those `taken` already.

    An earlier release did not read `every_spelling` of their labels as a gap under `merge_case`.
    With `taken` None, the sure guesses are acted on as usual.
    """

    setting: Any = None
    taken: tuple[FollowUps, ...] | None = ()
    every_spelling: bool = True


def declarations(groups: Iterable[FollowUps]) -> list[dict[str, Any]]:
    return [one.declaration for one in groups if one.declared]


def skip_labels(groups: Sequence[FollowUps]) -> Mapping[str, Label | None]:
    return {name: group.label for group in groups for name in group.columns}


def declared_in(setting: Any) -> list[FollowUps]:
    """The entries of the option, checked as far as that needs no table."""
    if setting is None or isinstance(setting, bool):
        return []
    found = []
    for entry in as_list(setting):
        if not isinstance(entry, Mapping):
            raise CmmError(
                f"`follow_ups` must be True, False, None or a list of gates, as in {_EXAMPLE}; "
                f"got {listing([entry])}."
            )
        if set(entry) != set(_KEYS):
            raise CmmError(
                f"An entry of `follow_ups` has the keys {listing(entry) or 'none'}, and needs "
                f"{listing(_KEYS)}. Write it as in {_EXAMPLE}."
            )
        if len(as_list(entry["gate"])) != 1:
            raise CmmError(
                f"A gate in `follow_ups` is one column; got {entry['gate']!r}. Give each gate its own entry."
            )
        gate, closed = column_name(*as_list(entry["gate"])), as_list(entry["closed"])
        labels = tuple(label for one in closed if np.ndim(one) == 0 and (label := as_label(one)) is not None)
        if not 0 < len(labels) == len(closed):
            raise CmmError(
                f"In `follow_ups`, 'closed' must list the answers of {gate!r} that skip its follow-ups; got "
                f"{entry['closed']!r}. If a blank skips them, name the gate in `blank_as_no` (--blank-as-no)."
            )
        if not (columns := tuple(map(column_name, as_list(entry["columns"])))):
            raise CmmError(f"In `follow_ups`, the gate {gate!r} has no 'columns'. List its follow-ups there.")
        found.append(FollowUps(columns, None, gate, labels, declared=True))
    return found


def outer_first(groups: Iterable[FollowUps]) -> list[FollowUps]:
    """Each group after those that hold its gate. Groups in or under a circle come last."""
    rest, ordered = list(groups), []
    while rest:
        inner = skip_labels(rest)
        ordered += [one for one in rest if one.gate not in inner] or rest
        rest = [one for one in rest if one not in ordered]
    return ordered


def shut(behind: dict[str, Sides], group: FollowUps, sides: Sides) -> Sides:
    """Add a gate's `sides` to those of its columns, in `behind`. A gate that was skipped is closed too."""
    sides = np.where(behind.get(group.gate or "", OPEN) == CLOSED, CLOSED, sides).astype(np.int8)
    behind.update({name: np.maximum(behind.get(name, OPEN), sides) for name in group.columns})
    return sides
