"""The rows that Qualtrics and SurveyMonkey write between the column names and the first respondent."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from cmm_jax.data.survey.metadata import QUALTRICS, squeezed

ROWS_TO_SEE = 8
_MOST_ROWS = 3
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']\s*:""")
_UNNAMED = re.compile(r"(Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+)?")  # as pandas and Polars call them
_PLAIN_ANSWER = "Response"
_KINDS_OF_ANSWER = (_PLAIN_ANSWER, "Open-Ended Response")

Row = Sequence[str]


class ExtraHeader(NamedTuple):
    tool: str
    n_rows: int
    names: list[str]
    questions: dict[str, str]

    def notice(self) -> str:
        return (
            f"Read the {self.n_rows} row(s) under the column names as a {self.tool} header, not as answers."
        )


def extra_header(names: Row, rows: Sequence[Row]) -> ExtraHeader | None:
    """From the names and the first rows, with "" for an empty cell. Only a tool's own marks count."""
    return (_qualtrics(names, rows) or _survey_monkey(names, rows)) if rows else None


def _qualtrics(names: Row, rows: Sequence[Row]) -> ExtraHeader | None:
    for place, row in enumerate(rows[:_MOST_ROWS]):
        if 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in row) > sum(map(bool, row)):
            return ExtraHeader("Qualtrics", place + 1, list(names), _texts(names, rows[:place]))
    # Older exports lack the row of identifiers, and title their metadata under names such as V1.
    if len({squeezed(cell) for cell in rows[0]} & QUALTRICS) >= 3 and list(rows[0]) != list(names):
        return ExtraHeader("Qualtrics", 1, list(names), _texts(names, rows[:1]))
    return None


def _texts(names: Row, rows: Sequence[Row]) -> dict[str, str]:
    pairs = zip(names, rows[-1], strict=True) if rows else ()
    return {name: text for name, text in pairs if text and text != name}


def _survey_monkey(names: Row, rows: Sequence[Row]) -> ExtraHeader | None:
    """A question stands over its first column only, and the second row names its parts."""
    parts = rows[0]
    columns = list(zip(names, parts, strict=True))
    unnamed = [bool(_UNNAMED.fullmatch(name)) for name in names]
    later = {cell for row in rows[1:] for cell in row}
    n_marks = sum(part in _KINDS_OF_ANSWER and part not in later for part in parts)
    has_no_id = any(squeezed(name) in ("respondentid", "collectorid") and not part for name, part in columns)
    has_parts = any(bare and part for bare, part in zip(unnamed[1:], parts[1:], strict=True))
    if min(n_marks, 2) + has_no_id + has_parts < 2 or len(rows) < 2:
        return None
    joined, question = [], ""
    for (name, part), bare in zip(columns, unnamed, strict=True):
        question = question if bare else name
        own = "" if bare else name
        joined.append(own if part in ("", _PLAIN_ANSWER) else " - ".join(filter(None, (question, part))))
    return ExtraHeader("SurveyMonkey", 1, _numbered(joined), {})


def _numbered(names: Row) -> list[str]:
    """A survey may ask the same question twice."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        result.append(f"{name} ({seen[name]})" if name and seen[name] > 1 else name)
    return result
