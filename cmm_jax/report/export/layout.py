"""The widths of a table's columns, and its parts if it is too wide for a page."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from cmm_jax.results.paper.printed import Printed

NOTES_TITLE = "Warnings"
PAGE = 100.0  # digits across a page, in the type of the tables
_GAP = 1.6
_LONGEST_WORD, _LONGEST_LABEL = 20.0, 45.0


def _length(text: str) -> float:
    """In digits, and rather too much than too little."""
    wide = sum(unicodedata.east_asian_width(char) in "WF" or char in "MWmw%∞" for char in text)
    broad = sum(char.isupper() or char in "-<>" for char in text)  # LaTeX sets a true minus sign
    return len(text) + wide + 0.65 * broad - 0.4 * sum(char in ".,[] " for char in text)


def widths(table: Printed) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, " columns"]]:
    """What each column needs if headings and labels wrap, and what it would take if they did not."""
    least, wanted = [], []
    for place, (head, *cells) in enumerate(zip(table.header, *table.rows, strict=True)):
        wrapped, whole = ([head, *cells], []) if place < table.n_labels else ([head], cells)
        word = max((_length(word) for text in wrapped for word in text.split()), default=1)
        longest = min(max(map(_length, [head, *cells])), _LONGEST_LABEL if not whole else _LONGEST_WORD)
        least.append(max([min(max(word, longest / 2), _LONGEST_WORD), *map(_length, whole)]))
        wanted.append(max(longest, least[-1]))
    return np.add(least, _GAP), np.add(wanted, _GAP)


def on_pages(table: Printed) -> Iterator[tuple[Printed, Float[np.ndarray, " columns"]]]:
    """Parts that each repeat the labels, with their columns' shares of the page. The last has the note."""
    least, wanted = widths(table)
    labels, runs = np.arange(table.n_labels), np.arange(table.n_labels, len(least)).reshape(-1, table.run)
    for n_parts in range(1, len(runs) + 1):
        parts = [np.append(labels, part) for part in np.array_split(runs, n_parts)]
        if all(least[part].sum() <= PAGE for part in parts):
            break
    for columns in parts:
        room, wish = max(PAGE - least[columns].sum(), 0), wanted[columns] - least[columns]
        own = least[columns] + wish * min(room / max(wish.sum(), 1e-9), 1)
        header, *rows = ([row[place] for place in columns.tolist()] for row in (table.header, *table.rows))
        note = table.note * (columns is parts[-1])
        yield table._replace(header=header, rows=rows, note=note), own / own.sum()
