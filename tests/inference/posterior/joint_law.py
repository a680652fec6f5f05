"""Geweke's joint test, in its form with independent replicates.

Parameters, classes and rows drawn from the prior are a draw from the posterior given those rows. A correct
sampler keeps it one, so no statistic of the whole changes in the mean. The prior is written here from the
model's definition, with none of the package's code.
"""

import contextlib
import dataclasses
import itertools
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from cmm_jax.inference.gibbs import cell_probs as cell_module
from cmm_jax.inference.gibbs import masses as masses_module
from cmm_jax.inference.gibbs import model_draw
from cmm_jax.inference.gibbs.blocks import partition_of
from cmm_jax.inference.gibbs.sweep_data import prepare
from cmm_jax.inference.gibbs.sweep_settings import SweepShape, make_rules
from cmm_jax.inference.plan import Limits
from cmm_jax.inference.posterior.exchange_list import learn_exchanges
from cmm_jax.inference.posterior.kernels import blocks, regroup
from cmm_jax.inference.posterior.kernels.compose import step
from cmm_jax.inference.posterior.kernels.likelihood import log_joint
from cmm_jax.inference.posterior.kernels.state import Effort, Setting, State
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.runtime.fast_keys import fast_key
from cmm_jax.runtime.shapes import pad_to
from cmm_jax.runtime.threads import jit_for_one_core

N_LEVELS = (2, 2, 3, 2)
LIMITS = Limits(min_blocks=2, max_block_cells=8)
N_CLASSES, N_GAPPY, N_ROWS, N_SWEEPS = 2, 8, 12, 3
SHAPE = dataclasses.replace(
    SweepShape.for_search(Structure.independent(N_LEVELS), N_CLASSES, LIMITS),
    widths=(8,),
    move_slots=3,
    exact=True,
)
STRUCTURES = sorted(
    (
        structure
        for structure in {
            Structure.from_labels(N_LEVELS, labels) for labels in itertools.product(range(4), repeat=4)
        }
        if len(structure.blocks) >= 2 and max(structure.n_cells) <= 8
    ),
    key=lambda structure: structure.blocks,
)
# Later kernels would mend what an earlier one broke, so each is also tried alone.
EFFORTS = {
    "blocks": Effort(3, 1, None, 0, 0),
    "sweeps": Effort(0, 0, None, 0, 12),
    "regroup": Effort(0, 0, None, 8, 0, blocks=0),
    "all": Effort(3, 1, None, 1, 2),
}
# The last variable's levels have priors of their own, so it stays alone.
PRIORS = {
    "usual": Hyperparameters(),
    "sparse": Hyperparameters(np.array([2, 0.7]), 0.3, blocks=2.5, levels={3: np.array([[4, 1], [0.5, 2]])}),
    "even": Hyperparameters(masses=3.0, blocks=0.5),
}
FAULTS = {
    "proportions": "blocks",
    "masses": "blocks",
    "gaps": "blocks",
    "births": "sweeps",
    "way back": "regroup",
}


def prior_block(rng, n_cells, concentration):
    n_modes = rng.integers(1, n_cells)
    while True:
        masses = rng.dirichlet(np.full(n_modes + 1, concentration))
        if masses[:-1].min() >= (floor := masses[-1] / (n_cells - n_modes)):
            return rng.permutation(np.r_[masses[:-1], np.full(n_cells - n_modes, floor)])


def prior_structure(rng, priors):
    while True:
        structure = STRUCTURES[rng.integers(len(STRUCTURES))]
        weight = priors.blocks ** len(structure.blocks) / max(priors.blocks**2, priors.blocks**4)
        if all((one,) in structure.blocks for one in priors.levels) and (
            weight == 1 or rng.random() < weight
        ):
            return structure


def prior_world(rng, priors=PRIORS["usual"]):
    structure = prior_structure(rng, priors)
    proportions = rng.dirichlet(np.full(N_CLASSES, priors.proportions))
    classes = rng.choice(N_CLASSES, N_ROWS, p=proportions)
    codes, blocks = np.empty((N_ROWS, len(N_LEVELS)), np.int16), []
    for block, shape, n_cells in zip(structure.blocks, structure.shapes, structure.n_cells, strict=True):
        if block[0] in priors.levels:
            blocks.append(np.array([rng.dirichlet(own) for own in priors.levels[block[0]]]))
        else:
            blocks.append(np.array([prior_block(rng, n_cells, priors.masses) for _ in range(N_CLASSES)]))
        cells = (rng.random((N_ROWS, 1)) > blocks[-1][classes].cumsum(axis=1)).sum(axis=1)
        codes[:, block] = np.transpose(np.unravel_index(cells, shape))
    return structure, proportions, np.concatenate(blocks, axis=1), classes, codes


def statistics(structure, proportions, cell_probs, classes, codes):
    blocks = [cell_probs[:, span] for span in structure.spans]
    row_probs = [
        probs[:, np.ravel_multi_index(codes[:, block].T, shape)]
        for probs, block, shape in zip(blocks, structure.blocks, structure.shapes, strict=True)
    ]
    by_class = np.log(row_probs).sum(axis=0)
    own = by_class[classes, np.arange(N_ROWS)]
    return [
        len(structure.blocks),
        *(structure.labels[a] == structure.labels[b] for a, b in itertools.combinations(range(4), 2)),
        proportions[0],
        proportions.max(),
        np.log(proportions[classes]).sum(),
        sum((probs > probs.min(axis=1, keepdims=True)).sum() for probs in blocks),
        sum(probs.max(axis=1).sum() for probs in blocks),
        sum(probs.min(axis=1).sum() for probs in blocks),
        own[:N_GAPPY].sum(),
        own[N_GAPPY:].sum(),
        np.log(proportions @ np.exp(by_class)).sum(),
    ]


def advance(shape, setting, faults, replicate):
    """A few steps, and then classes and gaps. Faults are traced switches, so one compilation serves all."""
    key, state, gappy, complete = replicate
    setting = setting._replace(data=setting.data._replace(gappy=gappy, complete=complete))

    def no_fill(draw, *arguments):
        drawn = draw(*arguments)
        return drawn._replace(filled=jnp.where(faults[2], jnp.maximum(gappy, 0), drawn.filled))

    faulty = [
        (
            model_draw,
            "draw_proportions",
            lambda draw, key, sizes, prior: draw(key, sizes + 0.5 * faults[0], prior),
        ),
        (
            cell_module,
            "draw_gamma_above",
            lambda draw, key, shapes, *rest: draw(key, shapes + faults[1] * (shapes - 1), *rest),
        ),
        (blocks, "draw_latent", no_fill),
        (masses_module, "log_factorial", lambda function, counts: function(counts) + faults[3]),
        (regroup, "xlogy", lambda function, *arguments: function(*arguments) * (1 - faults[4] / 2)),
    ]
    with contextlib.ExitStack() as stack:
        for module, name, change in faulty:
            stack.enter_context(mock.patch.object(module, name, partial(change, getattr(module, name))))

        def one_step(number, now):
            return step(jax.random.fold_in(key, number), now, setting, shape)[0]

        end, key = jax.lax.fori_loop(0, N_SWEEPS, one_step, state), jax.random.fold_in(key, N_SWEEPS)
        joint = log_joint(end, setting.data)
        return end._replace(
            latent=blocks.draw_latent(key, setting.data, end.partition, end.parameters, joint)
        )


def advance_all(shape, setting, faults, replicates):
    return jax.lax.map(partial(advance, shape, setting, faults), replicates)


def z_scores(n_replicates, gap_share, kernel, fault=None, priors=PRIORS["usual"]):
    """The standardised mean change of each statistic."""
    rng = np.random.default_rng(0)
    worlds, replicates = [prior_world(rng, priors) for _ in range(n_replicates)], []
    for structure, proportions, cell_probs, _, codes in worlds:
        columns = np.pad(codes.T, ((0, 1), (0, 0)))
        gaps = np.pad(rng.random((len(N_LEVELS), N_GAPPY)) < gap_share, ((0, 1), (0, 0)))
        state = State(
            partition_of(structure, SHAPE.block_size),
            Parameters(proportions, pad_to(cell_probs, (N_CLASSES, SHAPE.cell_slots))),
            np.zeros((len(N_LEVELS) + 1, N_CLASSES), np.int32),
        )
        replicates.append((state, np.where(gaps, -1, columns[:, :N_GAPPY]), columns[:, N_GAPPY:]))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *replicates)
    setting = Setting(
        prepare(Rows(worlds[0][-1], np.ones(N_ROWS)), N_LEVELS)._replace(counts=np.ones(N_ROWS, np.int32)),
        make_rules(STRUCTURES[0], SHAPE, N_CLASSES, LIMITS, priors=priors),
        jax.tree.map(lambda count: np.array(count, float), EFFORTS[kernel]),
        learn_exchanges(rng, stacked[0].partition.leader[:50], SHAPE.block_size),
    )
    compiled = partial(
        jit_for_one_core(advance_all, 0, small_operations=True),
        dataclasses.replace(SHAPE, named=bool(priors.levels)),
    )
    with jax.enable_x64(True):
        keys = jax.random.split(fast_key(np.zeros(2, np.uint32)), n_replicates)
        ends = jax.device_get(compiled(setting, np.isin([*FAULTS], fault), (keys, *stacked)))
    changes = []
    for number, world in enumerate(worlds):
        end = jax.tree.map(lambda leaf, number=number: leaf[number], ends)
        codes = np.concatenate([end.latent.filled[:-1].T, world[-1][N_GAPPY:]])
        structure = Structure.from_labels(N_LEVELS, end.partition.leader[:-1])
        after = statistics(structure, *end.parameters, end.latent.classes, codes)
        changes.append(np.subtract(after, statistics(*world)))
    # A kernel that holds the blocks, or the proportions, leaves their statistics as they were.
    moved = np.array(changes)[:, np.std(changes, axis=0) > 0]
    assert moved.shape[1] >= 9
    return moved.mean(axis=0) / moved.std(axis=0) * np.sqrt(n_replicates)
