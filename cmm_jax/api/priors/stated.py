"""`Priors`, as the user states them. What depends on the table is checked where they are placed."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from cmm_jax.arguments import positive
from cmm_jax.errors import CmmError
from cmm_jax.model.priors import Hyperparameters

_USUAL = Hyperparameters()
_MASSES = 0.05, 100.0  # the range over which the evidence has been checked


@dataclasses.dataclass(frozen=True, kw_only=True)
class Priors:
    """The priors of `sample`, `sample_prior`, `marginal_likelihood` and `CollapsedGibbs`.

    Args:
        proportions: The Dirichlet parameter of the classes' proportions: one number, a list with one for each
            class, or `{name: number}`, which also names the classes.
        masses: The concentration of the truncated Dirichlet on a block's masses, from 0.05 to 100. It is flat
            at 1, and smaller values expect probabilities near 0 and 1.
        coefficients: With covariates, the standard deviation of the log odds between two classes: at the
            mean, and for one standard deviation of the covariates in any direction.
        shared: With `share=True`, the probability that a block is the same in all classes.
        blocks: The factor by which each further block multiplies a partition's probability. At 1 all allowed
            partitions are equally likely, and larger values prefer smaller blocks.
        terms: For an ordered item, the standard deviation of what each of its terms adds to the log odds of
            neighbouring levels.
        loadings: The same for one standard deviation of the item's trait.
        means: The standard deviation of a class's mean of a continuous column, about the column's own mean
            and in its standard deviations. For a count it is that of the log of its rate over its mean.
        deviations: That of the log of a continuous column's deviation within a class, given the earlier
            columns of its block, over its deviation in all rows.
        slopes: That of its standardised slope on each of those earlier columns.
        levels: Dirichlet parameters for some variables in some classes, as
            `{variable: {class: {level: number}}}`. Such a variable stays alone in its block and is never
            shared. In the other classes each of its levels gets `masses`.

    >>> Priors(masses=0.5, proportions={"ill": 1, "well": 4})
    Priors(proportions={'ill': 1.0, 'well': 4.0}, masses=0.5)
    """

    proportions: Any = _USUAL.proportions
    masses: float = _USUAL.masses
    coefficients: float = _USUAL.coefficients
    shared: float = _USUAL.shared
    blocks: float = _USUAL.blocks
    terms: float = _USUAL.terms
    loadings: float = _USUAL.loadings
    means: float = _USUAL.means
    deviations: float = _USUAL.deviations
    slopes: float = _USUAL.slopes
    levels: Mapping[Any, Mapping[Any, Mapping[Any, float]]] | None = None

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if name == "levels":
                value = (
                    None if value is None else _nested(value, name, ("variable", "class", "level")) or None
                )
            elif name == "proportions" and hasattr(value, "items"):
                value = _nested(value, name, ("class",))
            elif name == "proportions" and isinstance(value, Iterable) and not isinstance(value, str):
                value = [positive(one, f"{name}[{place}]") for place, one in enumerate(value)]
            else:
                value = positive(value, name)
            object.__setattr__(self, name, value)
        if self.shared >= 1:
            raise CmmError(f"`shared` is a probability, above 0 and below 1; got {self.shared!r}.")
        if not _MASSES[0] <= self.masses <= _MASSES[1]:
            raise CmmError(f"`masses` must be from {_MASSES[0]:g} to {_MASSES[1]:g}; got {self.masses!r}.")

    def __repr__(self) -> str:
        return f"Priors({', '.join(f'{name}={value!r}' for name, value in changed(self).items())})"


def changed(priors: Priors) -> dict[str, Any]:
    """The fields that differ from the defaults, as plain data."""
    values = dataclasses.asdict(priors)
    return {
        one.name: values[one.name] for one in dataclasses.fields(priors) if values[one.name] != one.default
    }


def as_priors(given: Any) -> Priors:
    """A config gives them as a table of keys."""
    if given is None or isinstance(given, Priors):
        return given or Priors()
    if not isinstance(given, Mapping):
        raise CmmError(f"`priors` must be a `cmm.Priors`, as in cmm.Priors(masses=0.5); got {given!r}.")
    names = [one.name for one in dataclasses.fields(Priors)]
    for key in given.keys() - set(names):
        nearest = difflib.get_close_matches(str(key), names, 1, 0)[0]
        raise CmmError(f"`priors` has no key {key!r}. The nearest is `{nearest}`.")
    return Priors(**given)


def _nested(given: Any, place: str, keys: tuple[str, ...]) -> Any:
    """A copy whose keys are text, as a config or a stored file has them."""
    if not keys:
        return positive(given, place)
    if not hasattr(given, "items"):
        form = "".join(f"{{{key}: " for key in keys) + "number" + "}" * len(keys)
        raise CmmError(f"`{place}` must have the form {form}; got {given!r}.")
    found = {str(key): _nested(value, f"{place}[{key!r}]", keys[1:]) for key, value in given.items()}
    if len(found) < len(given):
        raise CmmError(f"`{place}` names a {keys[0]} twice, once as text and once not. Name it once.")
    return found
