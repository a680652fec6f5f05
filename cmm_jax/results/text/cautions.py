"""What a reader should know before trusting a candidate, in plain sentences."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import listing
from cmm_jax.data.survey.doubts import pasted
from cmm_jax.data.survey.ratings import ordered_setting
from cmm_jax.inference.repeats import USUAL_REPEATS
from cmm_jax.inference.search.outcome import Outcome
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.counts import Counts
from cmm_jax.results.means import mean_sums
from cmm_jax.results.modes import block_names
from cmm_jax.results.record import Candidate, Record, n_near_best
from cmm_jax.results.selection import CRITERION_NAMES, best_n_classes, n_classes_without_blocks
from cmm_jax.results.solutions import met_at_like_classes
from cmm_jax.results.study.coefficients import fitted_regression
from cmm_jax.results.text.other_solutions import tie_warning
from cmm_jax.results.variables import importance, scales, supporting_blocks

_EMPTY_CLASS_ROWS = 0.5
_TINY_CLASS_ROWS = 5
_MOST_PASTED = 12
_SLICED = 0.15  # of one measured variable's importance, which no other reaches
_OVERDISPERSED = 0.3  # the excess variance that matters, once it is four standard errors
_TAKEN_OVER = 0.15  # an adjusted Rand index
_RESTATES = 0.6  # the importance of each of several near repeats that have become the classes


def counted(count: float, noun: str) -> str:
    """A count with its noun, such as "1 class" or "3 classes"."""
    plural = "" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,.10g} {noun}{plural}"


def cautions(record: Record, n_classes: int) -> Iterator[str]:
    yield from _about_the_classes(record, n_classes)
    yield from _about_the_traits(record.candidates[n_classes], record.codebook)
    yield from _about_the_estimate(record, n_classes)
    yield from _about_the_counts(record, n_classes)
    if record.covariates is not None:
        yield from fitted_regression(record, n_classes).cautions()
    yield from _about_the_pairs(record.candidates[n_classes], record.codebook)
    yield from _about_the_search(record, n_classes)
    yield from tie_warning(record.candidates[n_classes], record.total_weight)
    if len(record.candidates) > 1 and n_classes == best_n_classes(record):
        yield from _about_the_choice(record, n_classes)


def _about_the_classes(record: Record, n_classes: int) -> Iterator[str]:
    estimate = record.candidates[n_classes].outcome.estimate
    if n_classes == 1 == best_n_classes(record) and (other := n_classes_without_blocks(record)) > 1:
        cause = "a trait explains" if scales(estimate) else "blocks explain"
        yield (
            f"One class fits best, as {cause} how the variables go together. But {other} classes "
            "explain it too, as a model without blocks finds. If you seek groups, call "
            f'cmm.fit(table, {other}, prefer="classes") (--classes {other} --prefer classes).'
        )
    if n_classes == 1:
        return
    blocks, weights = supporting_blocks(estimate, record.total_weight), importance(estimate)
    first, others = int(weights.argmax()), np.sort(weights)[:-1]
    if (
        blocks
        and first in record.codebook.measured
        and 0 <= max(others, default=-1) < _SLICED * weights[first]
    ):
        yield (
            f"The classes do little more than cut {record.codebook.names[first]!r} into slices, as a skewed "
            "or heavily tied column would make them do. Look at its histogram, and fit again without it to "
            "see whether other classes lie beneath."
        )
    elif len(blocks) > 1:
        variables = [variable for block in blocks for variable in estimate.structure.blocks[block]]
        is_few = len(variables) <= min(USUAL_REPEATS, len(record.codebook.names) - 1)
        is_few &= set(variables).isdisjoint(record.codebook.measured)
        if is_few and record.settings.get("bind") and weights[variables].min() >= _RESTATES:
            alike = [record.codebook.names[variable] for variable in sorted(variables)]
            yield (
                f"The classes rest on {listing(alike)} alone, which nearly repeat each other. If they ask "
                f"one question several times, the classes only restate it: pass bind=[{alike!r}] (--bind)."
            )
    elif blocks:
        block = estimate.structure.blocks[blocks[0]]
        if block[0] in record.codebook.measured and (len(block) > 1 or len(record.codebook.names) == 1):
            return  # a normal block does identify classes
        names = listing(block_names(record.codebook, estimate.structure)[blocks[0]], 8)
        yield (
            f"The classes rest on one block alone: {names}. They may only restate those answers, and say "
            "nothing of the others. Fit again without it to see whether other classes lie beneath."
        )
    elif min(estimate.proportions) * record.total_weight >= _TINY_CLASS_ROWS:
        yield "No variable differs between the classes by more than chance would give. Try fewer classes."


def _about_the_traits(candidate: Candidate, codebook: Codebook) -> Iterator[str]:
    """Classes that share next to nothing with those of classes first, and differ far less in their means."""
    estimate, solutions = candidate.outcome.estimate, candidate.outcome.solutions
    first = next((number for number, one in enumerate(solutions) if one.classes_first), candidate.shown)
    if (
        not (traits := scales(estimate))
        or (agreement := candidate.agreements[candidate.shown][first]) > _TAKEN_OVER
    ):
        return

    def variance_of_means(model: Estimate) -> float:
        means = (sums := mean_sums(codebook)).shares(model.measurement.profiles())[:, sums.is_share]
        return float(np.sum(model.proportions @ (means - model.proportions @ means) ** 2))

    if variance_of_means(estimate) < variance_of_means(solutions[first].estimate) / 2:
        telling = importance(solutions[first].estimate)
        members = max(traits.values(), key=lambda own: telling[own].sum())
        yield (
            f"The trait of {listing([codebook.names[one] for one in members])} has taken over what separates "
            "the classes of a model without traits. These classes differ in something else, such as how "
            f"people use the scale (adjusted Rand index {agreement:.2f}). If you seek groups that are high "
            f'or low on those items, take fit.solution({first}) or prefer="classes" (--prefer classes).'
        )


def _about_the_estimate(record: Record, n_classes: int) -> Iterator[str]:
    estimate = record.candidates[n_classes].outcome.estimate
    if not estimate.converged:
        yield (
            f"EM did not converge with {counted(n_classes, 'class')}, so the log-likelihood may be short of "
            "its maximum. This is common with more classes than the data support."
        )
    sizes = estimate.proportions * record.total_weight
    for class_ in np.flatnonzero(sizes < _TINY_CLASS_ROWS) if n_classes > 1 else ():
        label = record.candidates[n_classes].classes.labels[class_]
        state = "empty" if sizes[class_] < _EMPTY_CLASS_ROWS else "nearly empty"
        yield f"Class {label!r} is {state}: its expected size is {sizes[class_]:.1f}. Try fewer classes."
    if estimate.n_params >= record.total_weight:
        yield (
            f"The model has {counted(estimate.n_params, 'parameter')} for a sample of "
            f"{record.total_weight:,.6g}. Its estimates and criteria are not reliable."
        )


def _about_the_counts(record: Record, n_classes: int) -> Iterator[str]:
    if (part := record.candidates[n_classes].outcome.estimate.part(Counts)) is None:
        return
    limit = 1 + max(_OVERDISPERSED, 4 * np.sqrt(2 / record.total_weight))
    named = zip(record.codebook.of_variables(part.variables).names, part.items.dispersion, strict=True)
    if wide := {name: ratio for name, ratio in named if ratio > limit}:
        yield (
            f"Within the classes, the counts in {listing(wide)} are overdispersed: they vary up to "
            f"{max(wide.values()):,.1f} times as much as a Poisson law allows, and classes may have formed "
            "only to absorb that. Cut them with `bins` and take them as `ordered`, or take their square "
            "roots as `continuous`."
        )


def _about_the_pairs(candidate: Candidate, codebook: Codebook) -> Iterator[str]:
    if not (names := candidate.misfits.get(candidate.shown)):
        return
    remedy = "Put the two in one block with `bind` or `blocks`, leave one out, or try more classes."
    if (kinds := {codebook.with_gates[name].kind for name in names[:2]}) != {"nominal"}:
        remedy = "Try more classes, " + "put the two in one block with `blocks`, " * (
            kinds in ({"ordered"}, {"continuous"})
        )
        remedy += "or leave one out."
    elif len(names) > 2:
        setting = ordered_setting([name for name in codebook.names if name in names], codebook.variables)
        is_short = setting is True or len(setting) <= _MOST_PASTED
        how = (
            pasted({}, ordered=setting) if is_short else "ordered=[...] (--ordered), as cmm.inspect gives it"
        )
        remedy = f"They are among {len(names):,} columns that look like rating scales. For those, pass {how}."
    yield (
        f"{' and '.join(listing([name]) for name in names[:2])} are in different blocks, and the model "
        f"misses much of how they go together, which may have shaped the classes. {remedy} "
        "fit.bivariate_residuals() ranks all pairs."
    )


def _about_the_search(record: Record, n_classes: int) -> Iterator[str]:
    outcome = (candidate := record.candidates[n_classes]).outcome
    for limit in outcome.limits_hit:
        value = f"={record.settings[limit]}" if record.settings.get(limit) is not None else ""
        yield (
            f"The limit {limit}{value} was hit: it kept variables apart that the data would put in one "
            "block, so some dependence between blocks may remain."
        )
    n_agreeing, n_runs = n_near_best(outcome, record.total_weight)
    if outcome.out_of_time:
        yield (
            f"The search for {counted(n_classes, 'class')} was cut short by max_seconds, so a better model "
            "may exist, and another run may differ. Give it more time."
        )
    elif n_runs > 1 and n_agreeing <= 1 and not met_at_like_classes(candidate, record.total_weight):
        how_many = "Only one" if n_agreeing else "None"  # the latent class model can beat every chain
        remedy = "more chains" if outcome.searched else "more starts"
        yield (
            f"{how_many} of {runs_of(outcome, n_runs)} reached the best model or came near it, "
            f"so a better one may exist. Fit again with {remedy}."
        )


def runs_of(outcome: Outcome, count: int) -> str:
    noun = "independent search" if outcome.shortfalls else "chain" if outcome.searched else "final EM start"
    return counted(count, noun)


def _about_the_choice(record: Record, n_classes: int) -> Iterator[str]:
    preference = f"The best {CRITERION_NAMES[record.criterion]} is at {counted(n_classes, 'class')}"
    if n_classes == max(record.candidates):
        yield f"{preference}, the most that were tried. Try more."
    elif n_classes == min(record.candidates) and n_classes > max(record.background.n_known, 1):
        yield f"{preference}, the fewest that were tried. Try fewer."
    stalled = [size for size, other in record.candidates.items() if not other.outcome.estimate.converged]
    hurried = [
        str(size)
        for size, other in record.candidates.items()
        if other.outcome.out_of_time and size != n_classes
    ]
    if hurried:
        yield f"Time ran out with {', '.join(hurried)} classes, which may have affected the choice."
    if others := [str(size) for size in stalled if size != n_classes]:
        yield f"EM did not converge with {', '.join(others)} classes, which may have affected the choice."
