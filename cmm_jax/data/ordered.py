"""The option `ordered`: which columns it names, and the order in which the model may take their levels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from cmm_jax.data.frames import find_column, match_column
from cmm_jax.data.labels import MISSING, Label, as_list, as_number, level_key, listing, sort_key
from cmm_jax.data.levels import EncodedColumn, binning
from cmm_jax.data.limits import MAX_ORDERED_LEVELS
from cmm_jax.data.survey.choices import Split
from cmm_jax.data.survey.doubts import Doubt, pasted
from cmm_jax.data.survey.gap_codes import code_behind, says_no_answer
from cmm_jax.data.survey.scales import certain_order
from cmm_jax.data.survey.skips.follow_ups import FollowUps, skip_labels
from cmm_jax.data.survey.skips.rule import says_skipped
from cmm_jax.data.survey.skips.tick_boxes import says_no
from cmm_jax.errors import CmmError

_MOST_TOLD = 4


class Scale(NamedTuple):
    """A column's answers in rising order, or None if that is unknown, and its levels that are no answers."""

    steps: Sequence[Label] | None
    off: Sequence[Label] = ()

    def ranks(self, column: EncodedColumn) -> Int[np.ndarray, " codes"]:
        """The step of each code, and last that of a gap."""
        places = {step: place for place, step in enumerate(self.steps or ())}
        return np.array([*(places.get(one, MISSING) for one in column.variable.levels), MISSING], np.int16)


def ordered_places(names: Sequence[str], setting: Any) -> set[int]:
    """Names that match no column are judged later, since they may be parts of a multiple-choice one."""
    if isinstance(setting, bool | np.bool_):
        return set(range(len(names) * bool(setting)))
    if isinstance(setting, Mapping):
        raise CmmError(
            f"`ordered` must be True, False or a list of columns; got {listing([setting])}. The order of a "
            "column's labels goes in `levels`."
        )
    return {place for name in as_list(setting) if (place := match_column(names, name)) is not None}


def put_in_order(
    coded: list[EncodedColumn],
    names: Sequence[str],
    splits: Sequence[Split],
    follow_ups: Sequence[FollowUps],
    given: Mapping[str, Any],
) -> list[Doubt]:
    """Replaces the columns that `ordered` names by ordered ones. What prevents that is one refusal."""
    setting, parts = given.get("ordered"), {split.column: split.names for split in splits}
    known = [*names, *(part for own in parts.values() for part in own)]
    if isinstance(setting, bool | np.bool_):
        wanted = set(known if setting else ())
    else:
        named = [known[find_column(known, name, "ordered")] for name in as_list(setting)]
        wanted = {part for name in named for part in parts.get(name, [name])}
    fillers, faulty = skip_labels(follow_ups), dict[EncodedColumn, Scale]()
    for number, column in enumerate(coded):
        variable = column.variable
        if variable.name not in wanted or len(variable.levels) < 2 or variable.is_measured:
            continue
        steps, off = scale = scale_of(column, fillers.get(variable.name))
        if steps is None or off or len(steps) > MAX_ORDERED_LEVELS:
            faulty[column] = scale
            continue
        variable = replace(variable, levels=tuple(steps), kind="ordered")
        coded[number] = replace(column, variable=variable, codes=scale.ranks(column)[column.codes])
    ordered = [one for one in coded if one.variable.kind == "ordered"]
    doubts = [*_uneven_steps(ordered)]
    if faulty:
        others = [one.variable.name for one in ordered]
        gaps = off_scale(faulty)
        text = " ".join([*_faults(faulty, given), _or_nominal(len(faulty), others)])
        doubts.append(Doubt(text, {"missing": as_markers(gaps)} if gaps else {}, refuses=True))
    return doubts


def scale_of(column: EncodedColumn, filler: Label | None = None) -> Scale:
    """`filler` is what a follow-up holds in the rows that were not asked."""
    levels = column.variable.levels
    if column.order_from == "bins" or (column.order_from == "levels" and len(levels) == 2):
        return Scale(levels)
    if (
        column.order_from == "levels"
    ):  # "Not sure" may be the midpoint, but at an end it is listed for display
        is_step = [as_number(one) is not None or not _is_off(one, column, None) for one in levels]
        inner = levels[np.argmax(is_step) : len(levels) - np.argmax(is_step[::-1])]
        return Scale(inner, [level for level in levels if level not in inner])
    if len(levels) == 2:  # either order is the same model, and only has to read well
        if column.order_from == "categories" and not column.note.codes:
            return Scale(levels)
        return Scale(certain_order(levels) or sorted(levels, key=lambda level: not says_no(level)))
    off = [level for level in levels if _is_off(level, column, filler)]
    return Scale(_steps([level for level in levels if level not in off], column), off)


def _is_off(level: Label, column: EncodedColumn, filler: Label | None) -> bool:
    code, kept = code_behind(level, column.note), set(map(level_key, column.kept))
    if code in column.gap_codes:
        return True
    if code in kept or level_key(level) in kept:
        return False
    if level == filler != column.variable.blank and as_number(level) is not None:
        return True
    words = [level, *(label for label, own in column.note.codes.items() if level_key(own) == code)]
    return any(says_no_answer(one) or says_skipped(one) for one in words)


def _steps(answers: list[Label], column: EncodedColumn) -> Sequence[Label] | None:
    note, blank = column.note, column.variable.blank
    known = certain_order(answers)
    if column.order_from == "categories":
        # Stata's `encode` and pandas' `as_ordered` declare the alphabet, and codes may put "neutral" last.
        is_suspect = bool(note.codes) or answers in (sorted(answers, key=sort_key), sorted(answers, key=str))
        return None if is_suspect and known not in (None, answers, answers[::-1]) else answers
    if known is None and note.codes:
        by_code = {code_behind(level, note): level for level in answers}
        if not any(isinstance(code, str) for code in by_code):
            return [by_code[code] for code in sorted(by_code)]
    if known is None and blank in answers and (rest := certain_order([a for a in answers if a != blank])):
        return [blank, *rest]
    return answers if known is None and len(answers) < 3 else known


def off_scale(scales: Mapping[EncodedColumn, Scale]) -> dict[str, list[Label]]:
    """The value of `missing` that leaves only answers."""
    return {column.variable.name: list(scale.off) for column, scale in scales.items() if scale.off}


def as_markers(gaps: Mapping[str, list[Label]]) -> Any:
    """Words that say "no answer" do so in every column, so one list serves. A number may not."""
    labels = list(dict.fromkeys(label for own in gaps.values() for label in own))
    return labels if all(as_number(label) is None for label in labels) else gaps


def _faults(faulty: Mapping[EncodedColumn, Scale], given: Mapping[str, Any]) -> Iterator[str]:
    long = [one.variable.name for one, (steps, _) in faulty.items() if len(steps or ()) > MAX_ORDERED_LEVELS]
    if long:
        yield (
            f"An ordered column has at most {MAX_ORDERED_LEVELS} levels, and there are more in "
            f"{listing(long, 20)}. Make bins, as with {binning(long[0], 5)}, or name numbers in `continuous`."
        )
    faulty = {column: scale for column, scale in faulty.items() if column.variable.name not in long}
    if gaps := off_scale(faulty):
        meanings = {code: f" ({label!r})" for one in faulty for label, code in one.note.codes.items()}
        labels = dict.fromkeys(label for own in gaps.values() for label in own)
        told = ", ".join(listing([label]) + meanings.get(label, "") for label in list(labels)[:12])
        yield (
            f"The ordered column(s) {listing(gaps, 20)} hold {told}, which seem(s) to be no step of the "
            f"scale. For a gap, pass {pasted(given, missing=as_markers(gaps))}; for a step, list it in its "
            "place in `levels` (--levels) and, if it is an end, in `not_missing` (--not-missing)."
        )
    unknown: dict[tuple[Label, ...], list[str]] = {}
    for column, (steps, off) in faulty.items():
        if steps is None:
            answers = tuple(level for level in column.variable.levels if level not in off)
            unknown.setdefault(answers, []).append(column.variable.name)
    if unknown:
        groups = [f"{listing(own, 20)} ({listing(levels, 8)})" for levels, own in unknown.items()]
        rest = [name for own in list(unknown.values())[_MOST_TOLD:] for name in own]
        first = next(iter(unknown.values()))
        key = "*" if len(first) > 1 else first[0]
        yield (
            f"The order of the levels is not known for {'; '.join(groups[:_MOST_TOLD])}"
            f"{f'; nor for {listing(rest, 20)}' * bool(rest)}. List them from lowest to highest, as in "
            f"levels={{{key!r}: [...]}} (--levels {key + '=LOW,...,HIGH'!r}). Correct any misspelt label, or "
            "pass merge_case=True (--merge-case) if only its case differs."
        )


def _or_nominal(n_faulty: int, others: list[str]) -> str:
    start = f"Or keep {'them' if n_faulty > 1 else 'it'} nominal"
    if not others:
        return f"{start}, and leave out `ordered` (--ordered)."
    if len(others) > 30:
        return f"{start}, and list only the other columns in `ordered` (--ordered)."
    return f"{start}, with {pasted({}, ordered=others)}."


def _uneven_steps(ordered: Sequence[EncodedColumn]) -> Iterator[Doubt]:
    """The model takes neighbouring levels as one step apart, also across a level that no row has."""
    longest_first = sorted({one.variable.levels for one in ordered}, key=lambda own: (-len(own), str(own)))
    uneven = []
    for column in ordered:
        levels = column.variable.levels
        places: list[Any] = [as_number(level) for level in levels]
        if column.order_from or None in places:
            scales = (column.declared, *longest_first) if column.order_from else longest_first
            keyed = ([column.variable.key(step) for step in scale] for scale in scales)
            own = [*map(column.variable.key, levels)]
            whole = next(scale for scale in keyed if set(own) <= set(scale))
            places = [*map(whole.index, own)]
        if not np.allclose(np.diff(places), places[1] - places[0], rtol=0.1):
            uneven.append(f"{column.variable.name!r} ({listing(levels, 12)})")
    if uneven:
        more = f" and {len(uneven) - _MOST_TOLD:,} more" * (len(uneven) > _MOST_TOLD)
        yield Doubt(
            f"The levels are unevenly spaced or skip a step in {', '.join(uneven[:_MOST_TOLD])}{more}, and "
            "are taken as equal steps. If that is meant, list just these in `levels` (--levels). To keep a "
            "step that no row has, list it too and pass keep_unused=True (--keep-unused). If a level marks a "
            "gap, name it in `missing` (--missing)."
        )
