"""With the classes held, the moves must visit partitions as often as enumeration says."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import betaincc, betaln, logsumexp

from cmm_jax.inference.gibbs import moves
from cmm_jax.inference.gibbs.blocks import flat_blocks, partition_of
from cmm_jax.inference.gibbs.counts import Given, Latent, UnitCells
from cmm_jax.inference.gibbs.sweep_data import prepare
from cmm_jax.inference.gibbs.sweep_settings import SweepShape, make_rules
from cmm_jax.inference.plan import Limits
from cmm_jax.inference.posterior.exchange_list import learn_exchanges
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure

pytestmark = pytest.mark.usefixtures("x64")
LEVELS = (2, 2, 3, 2, 2)
CLASSES = np.arange(24) % 2
NO_LIMITS = Limits(1, 48)
SHAPE = SweepShape.for_search(Structure.independent(LEVELS), 3, NO_LIMITS)
SWEEPS = 20_000
TOLERANCE = 0.025  # in total variation


def dependent_codes():
    """Dependence weak enough to spread the posterior over partitions of every size."""
    rng = np.random.default_rng(0)
    return np.where(
        rng.random((24, 5)) < 0.4, rng.integers(2, size=(24, 1)), rng.integers(LEVELS, size=(24, 5))
    )


CODES = dependent_codes()


def log_evidence(block, class_):
    shape = [LEVELS[variable] for variable in block]
    cells = np.ravel_multi_index(CODES[class_ == CLASSES][:, block].T, shape)
    counts = np.sort(np.bincount(cells, minlength=np.prod(shape)))[::-1]
    count, rest, left = counts[:-1], (counts.sum() - counts.cumsum())[:-1], np.arange(len(counts), 1, -1)
    steps = betaln(count + 1, rest + 1) + np.log(betaincc(count + 1, rest + 1, 1 / left) / (left - 1))
    return steps.cumsum() - rest * np.log(left - 1) - np.log(len(counts) - 1)


def enumerated(limits):
    scores = {}
    for structure in {
        Structure.from_labels(LEVELS, labels) for labels in itertools.product(range(5), repeat=5)
    }:
        joint = [
            (len(block), cells)
            for block, cells in zip(structure.blocks, structure.n_cells, strict=True)
            if block[1:]
        ]
        fits = all(
            size <= (limits.max_block_size or 5) and cells <= limits.max_block_cells for size, cells in joint
        )
        if fits and len(structure.blocks) >= limits.min_blocks:
            scores[structure] = sum(
                logsumexp(log_evidence(block, k)) for block in structure.blocks for k in (0, 1)
            )
    return {
        structure: np.exp(score - logsumexp(list(scores.values()))) for structure, score in scores.items()
    }


def compiled_chain():
    data = prepare(Rows(CODES, np.ones(24)), LEVELS)
    # One neighbour each, and not mutual, so that the proposals are far from symmetric.
    data = jax.device_put(data._replace(neighbours=np.array([[1], [2], [0], [0], [3]], np.int32)))
    latent = Latent(jnp.asarray(np.resize(CLASSES, 32), jnp.int32), data.gappy)

    @jax.jit
    def run(rules, exchanges, n_moves):
        def step(partition, key):
            cells = UnitCells.of(
                data, partition, flat_blocks(data, partition, SHAPE.cell_slots), latent.filled
            )
            counts = cells.tally(data.counts, SHAPE, latent.classes)
            given = Given(partition, counts, None, latent, n_moves=n_moves, n_listed=exchanges.n_listed)
            scored = moves.update_partition(key, data, rules, given, SHAPE, exchanges)
            return scored.partition, (scored.partition.leader[:-1], scored.scores.n_modes)

        start = partition_of(Structure.independent(LEVELS), SHAPE.block_size)
        return jax.lax.scan(step, start, jax.random.split(jax.random.key(0), SWEEPS))[1]

    def visit(limits, seen=np.empty((0, 6), int)):  # noqa: B008
        rules = make_rules(Structure.independent(LEVELS), SHAPE, 2, limits)
        exchanges = learn_exchanges(np.random.default_rng(0), seen, SHAPE.block_size)
        return jax.device_get(run(rules, exchanges, 1 if len(seen) else SHAPE.move_slots))

    return visit


def distance(leaders, limits):
    visits = Counter(Structure.from_labels(LEVELS, leader) for leader in leaders)
    expected = enumerated(limits)
    assert set(visits) <= set(expected)
    return sum(abs(visits[structure] / SWEEPS - share) for structure, share in expected.items()) / 2


@pytest.fixture(scope="module")
def chain():
    with jax.enable_x64(True):
        return compiled_chain()


@pytest.mark.parametrize("limits", [NO_LIMITS, Limits(3, 48), Limits(2, 8), Limits(3, 48, 2)], ids=str)
@pytest.mark.slow
def test_partitions_are_visited_as_enumeration_says(chain, limits):
    assert sum(share > 0.01 for share in enumerated(limits).values()) >= 5
    assert distance(chain(limits)[0], limits) < TOLERANCE


@pytest.mark.slow
def test_exchanges_keep_the_law_and_change_the_partition_more_often(chain):
    limits = Limits(3, 48)
    blind = chain(limits)[0]
    leaders = chain(limits, np.pad(blind[:300], ((0, 0), (0, 1))))[0]
    assert distance(leaders, limits) < TOLERANCE
    assert np.diff(leaders, axis=0).any(axis=1).mean() > np.diff(blind, axis=0).any(axis=1).mean()


@pytest.mark.slow
def test_numbers_of_modes_follow_their_conditional_given_the_block(chain):
    leaders, n_modes = chain(Limits(3, 48))
    blocks = [tuple(np.flatnonzero(leader == leader[2])) for leader in leaders]
    block, count = Counter(blocks).most_common(1)[0]
    drawn = n_modes[[other == block for other in blocks], block[0], 1]
    evidence = log_evidence(block, 1)
    shares = np.bincount(drawn - 1, minlength=len(evidence)) / count
    np.testing.assert_allclose(shares, np.exp(evidence - logsumexp(evidence)), atol=4 * (0.25 / count) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", ["_move_log_ratio", "_split_log_ratio"])
def test_the_comparison_fails_without_a_proposal_ratio(monkeypatch, ratio):
    monkeypatch.setattr(moves, ratio, lambda *_: 0.0)
    assert distance(compiled_chain()(NO_LIMITS)[0], NO_LIMITS) > TOLERANCE
