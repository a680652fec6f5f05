"""Standard output, which may be a full disk or a closed pipe."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import TextIO

from cmm_jax.errors import CmmError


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
