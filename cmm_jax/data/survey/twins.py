"""Labels that are probably one answer, typed in two ways."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping

from cmm_jax.data.labels import Label

# Signs that carry meaning stay: those within numbers, and the last of "A-" or "18+".
_DECORATION = re.compile(r"(?<!\d)[.,;:]|[.,;:](?!\d)|[\s!?'’`\"_*\u0300-\u036f]|(?<=[^\W\d])-(?=[^\W\d])")
_SHORTEST_WORD = 5
_LONGEST_LABEL = 100
_RARE_COUNT, _RARE_SHARE, _TIMES_RARER = 2, 0.01, 8


def near_twins(counts: Mapping[Label, int]) -> list[tuple[str, str]]:
    """Pairs of a label and the commoner one that it resembles. Letter case alone is reported elsewhere."""
    texts = sorted((label for label in counts if isinstance(label, str)), key=lambda label: -counts[label])
    rare = max(_RARE_COUNT, _RARE_SHARE * sum(counts.values()))
    plain: dict[str, str] = {}
    slips: dict[str, list[str]] = defaultdict(list)
    pairs = []
    for text in texts:
        key = _DECORATION.sub("", unicodedata.normalize("NFD", text.casefold()))
        twin = plain.setdefault(key, text) if key else text
        forms = list(_with_a_letter_less(text.casefold())) if len(text) <= _LONGEST_LABEL else []
        if twin == text and counts[text] <= rare:
            similar = (other for form in forms for other in slips.get(form, ()))
            twin = next((other for other in similar if counts[other] >= _TIMES_RARER * counts[text]), text)
        if twin.casefold() != text.casefold():
            pairs.append((text, twin))
        if counts[text] >= _TIMES_RARER:
            for form in forms:
                slips[form].append(text)
    return pairs


def _with_a_letter_less(text: str) -> Iterator[str]:
    """Two texts share one of these if a letter was added, dropped, changed or swapped in a long word."""
    yield text
    for word in re.finditer(rf"[^\W\d_]{{{_SHORTEST_WORD},}}", text):
        yield from (text[:place] + text[place + 1 :] for place in range(*word.span()))
