"""The few answers and means that set each class apart, and the words for them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import Label
from cmm_jax.data.survey.scales import leading_number
from cmm_jax.data.variable import Variable
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.items import DEVIATION, MEAN
from cmm_jax.results.means import has_numbers, scores
from cmm_jax.results.modes import distinguishing_modes, elsewhere
from cmm_jax.results.record import Record
from cmm_jax.results.text.document import short

_LEAST_DIFFERENCE = 0.05  # in probability, for an answer to be named at all
_WORTH_A_MODE = 0.15  # a combination is harder to read, so it must beat its own answers by this much
_WORTH_A_LEVEL = 1.5  # on a scale, one answer must stand out so many times as much as the lean of all
_FEWEST_FOR_A_STYLE = 5
_AGREES, _DISAGREES = re.compile(r"\bagree\b"), re.compile(r"\bdisagree\b|(\bnot|n['’]t) (at all )?agree\b")

Margin = Float[np.ndarray, " levels"]


class Mark(NamedTuple):
    """Answers with their probability `here` and `elsewhere`, or after the words of a `lean` an item's means.

    A `lean` of no variable is a way of answering, with its share of the answers. `strength` is a difference
    in probability, so that all can be ranked.
    """

    variables: tuple[str, ...]
    levels: tuple[Label, ...]
    here: float
    elsewhere: float
    strength: float
    lean: str = ""
    digits: int = 2

    @property
    def is_mean(self) -> bool:
        return bool(self.lean and self.variables)

    def figures(self, percent: Callable[[float], str]) -> list[str]:
        return [
            f"{one:.{self.digits}f}" if self.is_mean else percent(one) for one in (self.here, self.elsewhere)
        ]

    @property
    def text(self) -> str:
        if self.lean:
            return " ".join([self.lean, *map(short, self.variables)])
        pairs = zip(self.variables, self.levels, strict=True)
        return " and ".join(f"{short(name)} = {short(level)}" for name, level in pairs)


def marks(record: Record, estimate: Estimate, top: int) -> list[list[Mark]]:
    """For each class, the strongest `top`. No variable comes twice."""
    codebook, probs = record.codebook, estimate.measurement.profiles()
    modes = distinguishing_modes(codebook, estimate, len(estimate.structure.blocks))
    repeats = {
        codebook.names[variable]: [codebook.names[other] for other in one]
        for one in record.bound
        for variable in one
    }
    found = []
    for class_, both in enumerate(zip(probs, elsewhere(estimate.proportions, probs), strict=True)):
        margins = np.split(np.array(both), estimate.structure.first_levels[1:], axis=1)
        answers = {one.name: _best(one, *own) for one, own in zip(codebook.variables, margins, strict=True)}
        combinations = [
            Mark(mode.variables, mode.levels, mode.probability, mode.elsewhere, mode.difference)
            for mode in modes[modes["class"] == class_].itertuples()
            if mode.difference > _WORTH_A_MODE + max(answers[name].strength for name in mode.variables)
        ]
        chosen: list[Mark] = []
        told: set[str] = set()
        style = _style([margins[one] for one in codebook.ordered])
        for mark in sorted([*answers.values(), *combinations, *style], key=lambda one: -one.strength):
            if len(chosen) < top and mark.strength >= _LEAST_DIFFERENCE and told.isdisjoint(mark.variables):
                chosen.append(mark)
                told.update(other for name in mark.variables for other in repeats.get(name, [name]))
        found.append(chosen)
    return found


def about_the_means(codebook: Codebook) -> Iterator[str]:
    """On what scale they are, if there are any."""
    variables = [codebook.variables[one] for one in codebook.ordered]
    if codebook.measured and not variables:
        return
    if codebook.measured:
        yield "A mean is in its column's own numbers, or else counts the column's levels from 1."
    elif len(ranges := set(map(scale_range, variables))) == 1:
        yield f"Means run from {ranges.pop()}."
    elif ranges:
        yield "A mean is in its column's own numbers, or else counts the column's levels from 1."


def scale_range(variable: Variable) -> str:
    def told(code: int) -> str:
        value, level = values[code], variable.levels[code]
        if has_numbers(variable):
            return f"{value:g}"
        return f'"{short(level)}"' if leading_number(level) == value else f"{value:g} ({short(level)})"

    values = scores(variable)
    return f"{told(int(values.argmin()))} to {told(int(values.argmax()))}"


def _style(margins: list[Float[np.ndarray, "2 _levels"]]) -> Iterator[Mark]:
    """Some classes differ less in what they say than in how strongly, which means hide."""
    if len(ends := [own[:, 0] + own[:, -1] for own in margins if own.shape[1] > 2]) >= _FEWEST_FOR_A_STYLE:
        here, there = np.mean(ends, axis=0)
        words = f"answers at an end of the scale {'more' if here > there else 'less'} often"
        yield Mark((), (), here, there, abs(here - there), words)


def _best(variable: Variable, here: Margin, there: Margin) -> Mark:
    """On a scale that is the lean, unless the class keeps to the middle or to both ends."""
    if variable.is_measured:
        return _of_measure(variable, here, there)
    code = int((here - there).argmax())
    answer = Mark((variable.name,), (variable.levels[code],), here[code], there[code], (here - there)[code])
    if variable.kind != "ordered" or len(here) == 2:
        return answer
    values = scores(variable)
    is_higher = bool((here - there) @ values > 0)
    beyond = (there - here)[values.argsort()].cumsum()  # how many more of the class lie above each level
    strength = (beyond.max() + beyond.min()) * (1 if is_higher else -1)
    if answer.strength > _WORTH_A_LEVEL * strength:
        return answer
    return Mark((variable.name,), (), here @ values, there @ values, strength, _lean(variable, is_higher))


def _of_measure(variable: Variable, here: Margin, there: Margin) -> Mark:
    """Its strength is how many more of the class lie beyond the midpoint, if both laws are normal."""
    (centre, scale), step = variable.standard, here[MEAN] - there[MEAN]
    strength = 2 * ndtr(abs(step) / (here[DEVIATION] + there[DEVIATION])) - 1
    means = (centre + scale * own[MEAN] for own in (here, there))
    return Mark(
        (variable.name,),
        (),
        *means,
        strength,
        "is higher in" if step > 0 else "is lower in",
        digits(variable),
    )  # type: ignore[call-arg]


def digits(variable: Variable) -> int:
    """The decimals of a mean, enough to show a hundredth of the column's deviation or so."""
    return max(2 - math.floor(math.log10(variable.standard[1] * 2)), 0) if variable.is_measured else 2


def _lean(variable: Variable, is_higher: bool) -> str:
    if has_numbers(variable):
        return "answers higher on" if is_higher else "answers lower on"
    away, towards = (variable.levels[end] for end in ((0, -1) if is_higher else (-1, 0)))
    sides = [
        -1 if _DISAGREES.search(words) else int(bool(_AGREES.search(words)))
        for words in (str(end).casefold() for end in (away, towards))
    ]
    if sorted(sides) == [-1, 1]:
        return "agrees more with" if sides[1] > 0 else "agrees less with"
    return f'leans to "{short(towards)}" on'
