"""The package's own errors and warnings."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class CmmError(ValueError):
    """Bad input: a table, a file or a setting. The message names the cause and the remedy."""


class Collapsed(CmmError):
    """With so many classes, the variance of this variable collapsed from every start."""

    def __init__(self, variable: int, n_classes: int) -> None:
        super().__init__(variable, n_classes)
        self.variable, self.n_classes = variable, n_classes


class Collapses(list[Collapsed]):
    """The numbers of classes that a fit has to leave out."""

    @contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except Collapsed as error:
            self.append(error)

    def has(self, n_classes: int) -> bool:
        return any(one.n_classes == n_classes for one in self)


class CmmWarning(UserWarning):
    """A result was produced, but something about it or the data needs a look."""


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, CmmWarning, stacklevel=3)
