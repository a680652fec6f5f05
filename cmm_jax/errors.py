"""The package's own errors and warnings."""

import warnings
from collections.abc import Iterable


class CmmError(ValueError):
    """Bad input: a table, a file or a setting. The message names the cause and the remedy."""


class CmmWarning(UserWarning):
    """A result was produced, but something about it or the data needs a look."""


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, CmmWarning, stacklevel=3)
