"""EM for one structure on many data sets at once, as a bootstrap needs."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from cmm_jax.inference.em import steps as em
from cmm_jax.inference.em.climb import Estimate, as_counts
from cmm_jax.model.measurement.modes.bundles import EmLayout, lay_out, stack_layouts
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.runtime.shapes import pad_to
from cmm_jax.runtime.threads import raise_if_interrupted

_MAX_STEPS = 3000
_TOLERANCE_PER_ROW = 1e-7  # far below a replicate's sampling noise
_WORK_PER_CALL = 3e8  # table reads between two chances to notice Ctrl-C


@functools.partial(jax.jit, static_argnames="together")
def _iterate_each(
    layouts: EmLayout,
    n_modes: Int[Array, "block_slots classes"],
    states: em.EmState,
    last_step: ArrayLike,
    tolerance: ArrayLike,
    together: bool,
) -> tuple[em.EmState, em.Counts]:
    def iterate(problem: tuple[EmLayout, em.EmState]) -> tuple[em.EmState, em.Counts]:
        return em.iterate(problem[0], n_modes, problem[1], last_step, tolerance)

    return jax.vmap(iterate)((layouts, states)) if together else jax.lax.map(iterate, (layouts, states))


def refit(
    structure: Structure,
    n_modes: Int[np.ndarray, "classes blocks"],
    samples: Sequence[Rows],
    starts: Sequence[Sequence[Parameters]],
    *,
    together: bool | None = None,
) -> list[Estimate]:
    """Each sample's best maximum from its own starts, with the classes in the order of `n_modes`.

    Run `together`, all samples wait for the slowest. That pays on an accelerator, where it is the default.
    """
    together = jax.default_backend() != "cpu" if together is None else together
    layouts = stack_layouts([lay_out(structure, sample) for sample in samples])
    n_classes, size = len(n_modes), float(samples[0].weights.sum())
    states = jax.tree.map(
        lambda *fields: np.stack(fields),
        *(em.init(as_counts(own, layouts.cell_block.shape[1], n_classes, size)) for own in starts),
    )
    padded_modes = pad_to(n_modes.T.astype(np.int32), (layouts.block_cells.shape[1], n_classes))
    work = (layouts.row_bundled.size + 20 * layouts.link_cell.size) * n_classes * len(starts[0])
    stride = 1 + int(_WORK_PER_CALL / work)
    with jax.enable_x64(True):
        layouts = jax.device_put(layouts)
        for done in range(0, _MAX_STEPS, stride):
            raise_if_interrupted()
            states, probs = jax.device_get(
                _iterate_each(
                    layouts,
                    padded_modes,
                    states,
                    min(done + stride, _MAX_STEPS),
                    _TOLERANCE_PER_ROW * size,
                    together,
                )
            )
            if states.converged.all():
                break

    def best_of(sample: int) -> Estimate:
        lane = states.loglik[sample].argmax()
        cell_probs = probs.cells[sample, : structure.total_cells, :, lane].T
        parameters = Parameters(probs.classes[sample, :, lane], cell_probs)
        loglik, converged = states.loglik[sample, lane], states.converged[sample, lane]
        return Estimate(structure, n_modes, parameters, float(loglik), bool(converged))

    return [best_of(sample) for sample in range(len(samples))]
