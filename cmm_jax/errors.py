"""The package's own errors and warnings."""


class CmmError(ValueError):
    """Bad input: a table, a file or a setting. The message names the cause and the remedy."""


class CmmWarning(UserWarning):
    """A result was produced, but something about it or the data needs a look."""
