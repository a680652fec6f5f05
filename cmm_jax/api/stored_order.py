"""Resuming a checkpoint that an earlier release began, which read the table in another way."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

from cmm_jax.data.encode import encode_table, read_columns
from cmm_jax.data.frames import column_names
from cmm_jax.data.labels import level_key
from cmm_jax.data.levels import SORTED
from cmm_jax.data.study.reading import COUNT_UNANSWERED, StudyReader
from cmm_jax.data.survey.skips.follow_ups import Settled, skip_labels
from cmm_jax.data.survey.skips.gates import spellings
from cmm_jax.data.survey.skips.rule import Match, as_groups
from cmm_jax.errors import CmmError
from cmm_jax.storage.checkpoints import began_with
from cmm_jax.storage.manifest import hash_data, shortened

_MOST_TRIES = 100_000


def with_stored_order(
    table: Any, checkpoint: Any, table_options: dict[str, Any], covariates: Any = None
) -> dict[str, Any]:
    """The options for a `StudyReader` with which the checkpoint was begun.

    Earlier releases counted the rows with no answer, and kept skips as answers or found them by a looser
    rule. The first sorted levels.
    """
    stored, setting = began_with(checkpoint, "data"), table_options.get("follow_ups")
    skips = [{}, {"follow_ups": Settled()}] if setting is None else [{}]
    orders = [{}, {"levels": SORTED}] if table_options.get("levels") is None else [{}]
    ways = itertools.product(orders if stored else (), skips, [{}, {COUNT_UNANSWERED: True}])
    changes: Iterator[dict[str, Any]] = (order | skip | counting for order, skip, counting in ways)
    if stored and (setting is None or setting is True) and not began_with(checkpoint, "skip_rule"):
        n_levels = began_with(checkpoint, "settings", "n_levels")
        changes = itertools.chain(changes, _earlier_skips(table, table_options, covariates, n_levels))
    for change in changes:
        options = table_options | change
        with contextlib.suppress(CmmError):  # the run itself reports it
            study = StudyReader(table, options, covariates)
            if stored == hash_data(study.read(encode_table(table, **study.table_options))[0]):
                return options
    return table_options


def _earlier_skips(
    table: Any, table_options: dict[str, Any], covariates: Any, n_levels: str
) -> Iterator[dict[str, Any]]:
    """Each label as a gap in the columns where it follows a gate best, if that gives the stored sizes."""
    try:
        study = StudyReader(table, table_options | {"follow_ups": Settled()}, covariates)
        reading = read_columns(table, study.table_options)
    except CmmError:  # the run itself reports it
        return
    by_label: dict[Any, list[Match]] = {}
    columns, loses_level = column_names(reading.frame), dict[tuple[str, Any], bool]()
    for match in sorted(reading.loose_skips, key=lambda one: one.slack):
        variable, label = match.level.column.variable, match.level.label
        by_label.setdefault(label, []).append(match)
        # Another spelling of the label stayed an answer.
        found = spellings(reading.frame.iloc[:, columns.index(variable.name)], label, variable.merge_case)
        loses_level[variable.name, label] = len(set(map(level_key, found))) < 2
    sizes = {one.variable.name: len(one.variable.levels) for one in reading.coded}
    # Few labels ever marked skips, so the choices with the fewest come first.
    labels = (
        own for count in range(len(by_label) + 1) for own in itertools.combinations(by_label.values(), count)
    )
    choices = (
        [match for matches, count in zip(own, counts, strict=True) for match in matches[:count]]
        for own in labels
        for counts in itertools.product(*(range(len(matches), 0, -1) for matches in own))
    )
    for matches in itertools.islice(choices, _MOST_TRIES):
        groups = tuple(as_groups(matches))
        lost = {name for name, label in skip_labels(groups).items() if loses_level.get((name, label), True)}
        if str(shortened([size - (name in lost) for name, size in sizes.items() if size > 1])) == n_levels:
            yield {"follow_ups": Settled(None, groups, every_spelling=False)}


def began_before_sharing(checkpoint: Any) -> bool:
    """Whether a run was begun by a release that knew only the paper's model."""
    return began_with(checkpoint, "algorithm") in ("1", "2")
