"""What the user hears of the follow-ups that were guessed: one notice, and one doubt."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from cmm_jax.data.labels import listing
from cmm_jax.data.survey.doubts import Doubt, pasted
from cmm_jax.data.survey.skips.follow_ups import FollowUps, skip_labels


def skip_doubts(acted_on: Sequence[FollowUps], guessed: Sequence[FollowUps], setting: Any) -> Iterator[Doubt]:
    """`setting` is the user's own `follow_ups`, which the pasted option keeps."""
    by_name = "name the label in `not_missing` (--not-missing)"
    keep = "pass follow_ups=False (--no-follow-ups)" if setting is None or setting is True else by_name
    if acted_on:
        yield Doubt(
            f"{_described(acted_on)} Those cells are read as gaps, so that this skip pattern does not "
            f"become the classes. To keep them as answers, {keep}."
        )
    if rest := [one for one in guessed if not skip_labels(acted_on).keys() >= set(one.columns)]:
        declarations = [one.declaration for one in rest]
        yield Doubt(
            f"{_described(rest)} The model keeps those cells as answers, so this skip pattern "
            "may become the classes. If those people were not asked, pass "
            f"{pasted({'follow_ups': setting}, follow_ups=declarations)}; if they were, {by_name}.",
            {"follow_ups": declarations},
        )


def _described(groups: Sequence[FollowUps]) -> str:
    sentences = []
    for group in groups:
        where = "in the same rows"
        if group.gate is not None:
            where = f"where {group.gate!r} is {' or '.join(map(repr, group.closed))}"
        kind = "looks like a follow-up question: it holds"
        if len(group.columns) > 1:
            kind = "look like follow-up questions: they hold"
        sentences.append(f"{listing(group.columns, 25)} {kind} {group.label!r} {where}.")
    return " ".join(sentences)
