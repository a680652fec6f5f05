"""Standard output, which may be a full disk or a closed pipe."""

from __future__ import annotations

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TextIO

from cmm_jax.errors import CmmError

if TYPE_CHECKING:
    import pandas as pd


@contextlib.contextmanager
def standard_output() -> Iterator[TextIO]:
    if sys.stdout is None:
        raise CmmError("Cannot write to standard output: it is closed.")
    try:
        yield sys.stdout
        sys.stdout.flush()
    except OSError as error:
        with contextlib.suppress(OSError):  # or Python would complain again when it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise CmmError(f"Cannot write to standard output: {error.strerror or error}.") from error


def show(text: str) -> None:
    with standard_output():
        print(text)


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has no NaN and no infinity, so these become null."""
    finite = frame.replace([math.inf, -math.inf], math.nan)
    return finite.astype(object).where(finite.notna(), None).to_dict("records")
