"""Maximum likelihood for a given structure: from many starts, or on many data sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np

from cmm_jax.inference.em import steps as em
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.protocol import Measurement
from cmm_jax.model.order import orders_by_labels
from cmm_jax.model.positive import TINY
from cmm_jax.model.prediction import Data, Kinds, Point, score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.runtime.devices import share
from cmm_jax.runtime.shapes import FEW_ROWS, Slots, bucket, pad_to, rung, stack
from cmm_jax.runtime.threads import in_threads, jit_for_one_core, raise_if_interrupted

_WORK_PER_CALL = 3e8  # numbers read between two chances to notice Ctrl-C
_FEW_VARIABLES, _FEW_COLUMNS, _MANY_COLUMNS = 32, 128, 512
_REPLICATE_STEPS = 3000
_REPLICATE_TOLERANCE = 1e-7, 1e-9  # a row, without and with covariates: far below a replicate's noise


class EmOptions(NamedTuple):
    """`lanes` starts run at once. With `roomy`, models share a few padded shapes and so their compiling."""

    max_steps: int = 5000
    tolerance: float = 1e-6
    trial_steps: int = 30
    finalists: int = 4
    lanes: int = 4
    class_slots: int = 1
    roomy: bool = False
    heavy: bool = False  # whether the steps cost enough to repay a slower compilation
    rough: bool = False  # for a loose tolerance; see `Slots`
    dropped: list[int] | None = None  # it gets the number of classes of each start that collapses


def is_small(rows: Rows) -> bool:
    return len(rows.codes) <= FEW_ROWS and rows.codes.shape[1] <= _FEW_VARIABLES


def climb(starts: Sequence[Estimate], rows: Rows, options: EmOptions = EmOptions()) -> list[Estimate]:  # noqa: B008
    """The maxima reached from the most promising starts, best first. Classes keep their order.

    The starts differ only in their parameters. Each round keeps the better half and runs it twice as long,
    until the finalists are left to run to the end. The rows' covariates, if any, are fitted too.
    A start that collapses is dropped, and is returned only if all do.
    """
    slots = _slots(starts[0], rows, options)._replace(rough=options.rough)
    # Rounding alone moves a large log-likelihood by more than a small absolute tolerance.
    tolerance = options.tolerance * max(1.0, rows.weights.sum() / 1000)
    with jax.enable_x64(True):
        problem = share(_pose(starts[0].on(rows), rows, slots))

    def run(steps: int, batch: Sequence[Estimate]) -> list[Estimate]:
        batch = [start.on(rows) for start in batch]
        state = _begin([*batch, *batch[:1] * (options.lanes - len(batch))], rows, slots)
        ended = _finish(em.iterate, Kinds.of(batch[0]), problem, state, steps, tolerance, options.heavy)
        return [_result(start, rows, ended, lane) for lane, start in enumerate(batch)]

    def ranked(steps: int, starts: Sequence[Estimate]) -> list[Estimate]:
        batches = [starts[first : first + options.lanes] for first in range(0, len(starts), options.lanes)]
        found = list(chain(*in_threads(partial(run, min(steps, options.max_steps)), batches)))
        if options.dropped is not None:
            options.dropped.extend(one.n_classes for one in found if one.collapsed is not None)
        return (
            sorted((one for one in found if one.collapsed is None), key=lambda one: -one.loglik) or found[:1]
        )

    steps = options.trial_steps
    if rows.known is not None and len(starts) > 1:
        starts = [_under_its_labels(trial, rows) for trial in ranked(steps, starts)]
    while (n_groups := -(-len(starts) // options.finalists)) > 1:
        starts, steps = ranked(steps, starts)[: options.finalists * (n_groups // 2)], 2 * steps
        if starts[0].collapsed is not None:
            return list(starts)
    return ranked(options.max_steps, starts)


def refit(samples: Sequence[Rows], starts: Sequence[Sequence[Estimate]]) -> list[Estimate]:
    """Each sample's best maximum from its own starts, as a bootstrap needs."""
    pairs = [(rows, [start.on(rows) for start in own]) for rows, own in zip(samples, starts, strict=True)]
    slots = _slots(starts[0][0], max(samples, key=lambda rows: len(rows.weights)), EmOptions())
    problems = stack([_pose(own[0], rows, slots) for rows, own in pairs])
    states = stack([_begin(own, rows, slots) for rows, own in pairs])
    tolerance = _REPLICATE_TOLERANCE[samples[0].predictors is not None] * samples[0].weights.sum()
    kinds = Kinds.of(pairs[0][1][0])
    ended = _finish(em.iterate_each, kinds, problems, states, _REPLICATE_STEPS, tolerance)

    def best(place: int) -> Estimate:
        (rows, own), lanes = pairs[place], np.argsort(-ended.loglik[place], kind="stable")
        found = (_result(own[0], rows, ended, (place, lane)) for lane in lanes)
        # If all collapse, the first start stands in, as a replicate that did not converge.
        return next((one for one in found if one.collapsed is None), replace(own[0], converged=False))

    return list(map(best, range(len(pairs))))


def _is_plain(rows: Rows) -> bool:
    return rows.predictors is None and rows.known is None


def _slots(start: Estimate, rows: Rows, options: EmOptions) -> Slots:
    (n_rows, n_variables), classes = rows.codes.shape, max(options.class_slots, start.n_classes)
    if not options.roomy:
        return Slots(bucket(n_rows, 32), classes, n_variables)
    if not is_small(rows):
        return Slots(bucket(n_rows, 32), classes, n_variables, _MANY_COLUMNS)
    columns = _FEW_COLUMNS if start.measurement.params.shape[1] < _FEW_COLUMNS else _MANY_COLUMNS
    if _is_plain(rows) and type(start.measurement).shortcut is not Measurement.shortcut:
        # A shortcut passes over the spare rows and blocks.
        return Slots(FEW_ROWS, classes, _FEW_VARIABLES, columns)
    return Slots(rung(n_rows, 512), classes, rung(n_variables, 8), columns)


def _pose(start: Estimate, rows: Rows, slots: Slots) -> em.Problem:
    measurement = start.measurement
    answers, shortcut = (
        measurement.shortcut(rows, slots) if _is_plain(rows) else (measurement.read(rows, slots), None)
    )
    return em.Problem(
        Data.of(start, rows, slots, answers), pad_to(1.0 * rows.weights, (slots.rows,)), shortcut
    )


def _begin(starts: Sequence[Estimate], rows: Rows, slots: Slots) -> em.EmState:
    def begin(start: Estimate) -> Point:
        point = Point.of(start, slots)
        sizes = pad_to(start.proportions * rows.weights.sum(), (slots.classes,))
        return point._replace(measurement=start.measurement.as_point(np.asarray(point.measurement), sizes))

    return em.init(stack(list(map(begin, starts))))


def _finish(
    iterate: Callable[..., Any],
    kinds: Kinds,
    problem: em.Problem,
    state: em.EmState,
    steps: int,
    tolerance: float,
    heavy: bool = False,
) -> em.EmState:
    work = sum(leaf.size for leaf in jax.tree.leaves(problem)) * np.prod(state.best.membership.shape[-3:-1])
    program = jit_for_one_core(iterate, 0, small_operations=problem.shortcut is None and not heavy)
    stride = 1 + int(_WORK_PER_CALL / work)
    with jax.enable_x64(True):
        for done in range(0, steps, stride):
            raise_if_interrupted()
            state = jax.device_get(
                program(kinds, problem, state, min(done + stride, steps), float(tolerance))
            )
            if state.converged.all():
                break
    return state


def _result(start: Estimate, rows: Rows, state: Any, at: Any) -> Estimate:
    best, (n_classes, n_columns) = state.best, start.measurement.params.shape
    found = Estimate(
        start.measurement.with_params(best.measurement[at][:n_classes, :n_columns]),
        start.membership.with_params(best.membership[at][:n_classes], rows),
        float(state.loglik[at]),
        bool(state.converged[at]),
        int(state.step[at]),
    )
    variable = found.measurement.collapsed(found.proportions * rows.weights.sum())
    return found if variable is None else replace(found, loglik=-np.inf, converged=False, collapsed=variable)


def _under_its_labels(trial: Estimate, rows: Rows) -> Estimate:
    """A few labels cannot make EM swap two classes, so its parameters are put where the labels fit best."""
    assert rows.known is not None
    labelled = rows.take(rows.known >= 0)
    class_probs = score_rows(trial.off_boundary(), labelled._replace(known=None)).class_probs
    moved = trial.in_order(orders_by_labels(labelled, np.log(class_probs.T + TINY)))
    return replace(moved, measurement=trial.measurement.with_params(moved.measurement.params)).off_boundary()
