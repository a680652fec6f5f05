"""Maximum likelihood for a given structure: EM from many starts, the poor ones dropped early."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.inference.em import steps as em
from cmm_jax.model.measurement.modes.bundles import EmLayout, lay_out
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.runtime.shapes import pad_to
from cmm_jax.runtime.threads import in_threads, jit_for_one_core, raise_if_interrupted

_WORK_PER_CALL = 1e8  # table reads between two chances to notice Ctrl-C


@dataclass(frozen=True)
class Estimate:
    """A maximum of the likelihood, with the classes in order of falling proportion."""

    structure: Structure
    n_modes: Int[np.ndarray, "classes blocks"]
    parameters: Parameters
    loglik: float
    converged: bool
    n_steps: int = 0  # of the last run of EM; files do not keep it
    answer_rates: Float[np.ndarray, "classes variables"] | None = None  # for smoothing; None stands for 1

    @property
    def n_classes(self) -> int:
        return len(self.n_modes)

    @property
    def n_params(self) -> int:
        return self.n_classes - 1 + int(self.structure.counted_once(self.n_modes))

    @property
    def shared(self) -> Bool[np.ndarray, " blocks"]:
        """A shared block has the same modes and probabilities in every class."""
        return self.structure.is_shared

    def bic(self, total_weight: float) -> float:
        return -2 * self.loglik + self.n_params * float(np.log(total_weight))


class EmOptions(NamedTuple):
    """`lanes`, `class_slots`, `least_cells` and `shared` set array shapes; the others do not."""

    max_steps: int = 5000
    tolerance: float = 1e-6
    trial_steps: int = 30
    lanes: int = 4
    class_slots: int = 1
    least_cells: int = 1
    shared: bool = False


def random_starts(
    rng: np.random.Generator, structure: Structure, n_classes: int, n_starts: int
) -> list[Parameters]:
    """Equal proportions, and cell weights that the first M step turns into flat Dirichlet draws."""
    cells = rng.standard_exponential((n_starts, n_classes, structure.total_cells))
    return [Parameters(np.full(n_classes, 1 / n_classes), start) for start in cells]


def estimate(
    structure: Structure,
    n_modes: Int[np.ndarray, "classes blocks"],
    rows: Rows,
    starts: Sequence[Parameters],
    options: EmOptions = EmOptions(),  # noqa: B008
) -> list[Estimate]:
    """The maxima reached from the most promising starts, best first.

    Starts run in batches of `options.lanes`. Each round keeps the better half and runs it twice as
    long, until one batch is left to run to the end.
    """
    with jax.enable_x64(True):
        layout = jax.device_put(
            lay_out(structure, rows, least_cells=options.least_cells, shared=options.shared)
        )

    def run(steps: int, batch: Sequence[Parameters]) -> list[Estimate]:
        return _run_batch(structure, n_modes, layout, batch, options._replace(max_steps=steps))

    steps = options.trial_steps
    while len(starts) > options.lanes:
        batches = [starts[first : first + options.lanes] for first in range(0, len(starts), options.lanes)]
        trials = in_threads(partial(run, min(steps, options.max_steps)), batches)
        ranked = sorted((found for trial in trials for found in trial), key=lambda found: -found.loglik)
        starts = [found.parameters for found in ranked[: options.lanes * (len(batches) // 2)]]
        steps *= 2
    finished = sorted(run(options.max_steps, starts), key=lambda found: -found.loglik)
    return [_by_falling_proportion(found) for found in finished]


def _by_falling_proportion(found: Estimate) -> Estimate:
    order = np.argsort(-found.parameters.proportions, kind="stable")
    parameters = Parameters(*(array[order] for array in found.parameters))
    return replace(found, n_modes=found.n_modes[order], parameters=parameters)


def as_counts(
    starts: Sequence[Parameters], cell_slots: int, class_slots: int, total_weight: float
) -> em.Counts:
    """Starts in EM's padded layout, on the scale of expected counts."""
    sizes: Float[np.ndarray, "classes starts"] = np.stack([start.proportions for start in starts], axis=-1)
    sizes = sizes * total_weight
    cells = np.stack([start.cell_probs.T for start in starts], axis=-1) * sizes
    return em.Counts._make(
        [pad_to(sizes, (class_slots, len(starts))), pad_to(cells, (cell_slots, class_slots, len(starts)))]
    )


def _run_batch(
    structure: Structure,
    n_modes: Int[np.ndarray, "classes blocks"],
    layout: EmLayout,
    starts: Sequence[Parameters],
    options: EmOptions,
) -> list[Estimate]:
    n_classes = len(n_modes)
    class_slots = max(options.class_slots, n_classes)
    filled = [*starts, *[starts[0]] * (options.lanes - len(starts))]
    total_weight = float(np.sum(np.asarray(layout.weights)))
    state = em.init(as_counts(filled, len(layout.cell_block), class_slots, total_weight))
    padded_modes = pad_to(n_modes.T.astype(np.int32), (len(layout.block_cells), class_slots))
    work = (
        (layout.weights.size * int(layout.n_bundles) + 20 * len(layout.link_cell))
        * class_slots
        * options.lanes
    )
    # Rounding alone moves a large log-likelihood by more than a small absolute tolerance.
    tolerance = options.tolerance * max(1.0, total_weight / 1000)
    iterate = jit_for_one_core(em.iterate)
    with jax.enable_x64(True):
        while True:
            raise_if_interrupted()
            last_step = min(options.max_steps, int(state.step) + 1 + int(_WORK_PER_CALL / work))
            state, probs = jax.device_get(iterate(layout, padded_modes, state, last_step, tolerance))
            if state.converged.all() or state.step >= options.max_steps:
                break
    return [
        Estimate(
            structure,
            n_modes,
            Parameters(
                probs.classes[:n_classes, lane], probs.cells[: structure.total_cells, :n_classes, lane].T
            ),
            float(state.loglik[lane]),
            bool(state.converged[lane]),
            int(state.step),
        )
        for lane in range(len(starts))
    ]
