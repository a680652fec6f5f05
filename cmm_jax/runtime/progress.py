"""A progress bar for terminals and notebooks, on standard error."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress_bar(label: str, show: bool | None, delay: float = 0.0) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share of the work done. None shows the bar where a person looks."""
    delay *= show is None
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    # The text bar also works in Jupyter, where the widget one needs an extension.
    with tqdm(
        total=1000, desc=label, disable=not show, bar_format=layout, leave=False, miniters=0, delay=delay
    ) as bar:
        yield lambda share: bar.update(max(0, min(round(1000 * share), 1000) - bar.n))
