"""Cutting a cell that lists choices at its separators, and telling such cells from plain labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

from cmm_jax.data.labels import Label, as_number, clean_text, sort_key

MOST_CHOICES = 100
# Qualtrics joins choices with a bare comma. There, a comma and a space belong to a choice.
BARE_COMMA, COMMA, SPACE = ",", ", ", " "
SEPARATORS = (";", "|", "\n", BARE_COMMA, COMMA, SPACE)


def pieces(cell: Label, separator: str) -> list[str]:
    """A separator inside brackets belongs to its choice, as in "Transit (bus, tram)"."""
    at = r",(?!\s)" if separator == BARE_COMMA else re.escape(separator.strip() or separator)
    return list(filter(None, map(clean_text, re.split(at + r"(?![^()]{0,200}\))", str(cell)))))


def separators(cells: Collection[Label]) -> list[str]:
    """Those that the cells hold, likeliest first."""
    found = [
        one for one in SEPARATORS if any(len(pieces(cell, one)) > 1 for cell in cells if one in str(cell))
    ]
    if found == [SPACE]:
        return found if _words_are_choices([pieces(cell, SPACE) for cell in cells]) else []
    return [one for one in found if one != SPACE and (one != COMMA or BARE_COMMA not in found)]


def _words_are_choices(lists: Sequence[list[str]]) -> bool:
    """A word of "very good" does not stand alone, and such labels are hardly more than their words."""
    alone = {words[0] for words in lists if len(words) == 1}
    several = [words for words in lists if len(words) > 1]
    n_mixed = sum(len(alone.intersection(words)) > 1 for words in several)
    n_words = len({word for words in lists for word in words})
    is_varied = len(lists) >= 3 * n_words and len(set(map(len, lists))) > 2
    return is_varied or (n_mixed >= 2 and 2 * n_mixed > len(several))


def looks_like_multiple_choice(labels: Collection[Label]) -> bool:
    """Whether the labels are combinations of a few choices, each of which comes back in other company."""
    for separator in separators(labels):
        lists = [pieces(label, separator) for label in labels]
        several = [choices for choices in lists if len(choices) > 1]
        uses = Counter(choice for choices in lists for choice in set(choices))
        # "Paris, France" and 37,5 always have two parts; lists of choices differ in length.
        if len(several) < 2 or len(set(map(len, lists))) < 2 or _are_numbers(several, separator, uses):
            continue
        n_recurring = sum(all(uses[choice] > 1 for choice in choices) for choices in several)
        enough = 0.75 if separator in (COMMA, SPACE) else 0.5  # plain words have these too
        if len(uses) <= min(len(lists), MOST_CHOICES) and n_recurring >= enough * len(several):
            return True
    return False


def _are_numbers(lists: list[list[str]], separator: str, uses: Counter[str]) -> bool:
    """Decimal commas give pairs such as 37,5 or 2,2, where numbered choices would rise."""
    if separator != "," or any(as_number(choice) is None for choice in uses):
        return False
    return all(len(pair) == 2 for pair in lists) and any(sort_key(a) >= sort_key(b) for a, b in lists)
