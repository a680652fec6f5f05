import numpy as np
import pandas as pd
import pytest
from tiny_posterior import allowed_partitions

from cmm_jax.api.posterior_options import pose
from cmm_jax.inference.gibbs.blocks import partition_of
from cmm_jax.inference.posterior.clusterings import nearby
from cmm_jax.inference.posterior.clusterings.restarts import state_at
from cmm_jax.inference.posterior.stages import GibbsChains
from cmm_jax.inference.posterior.walkers import Walker, run
from cmm_jax.model.structure import Parameters, Structure
from validation.datasets import questionnaire


def test_the_candidates_are_the_allowed_partitions_one_move_away():
    levels = (2, 3, 2, 4, 2)
    table = pd.DataFrame(np.random.default_rng(0).integers(levels, size=(80, 5)))
    target = pose(table, 2, max_block_cells=12, bind=False).target
    allowed = allowed_partitions(levels, target.plan.limits)

    def without_each(structure):
        others = [np.delete(structure.labels, variable) for variable in range(5)]
        return {(place, Structure.from_labels([2] * 4, labels)) for place, labels in enumerate(others)}

    for own in allowed:
        found = nearby._neighbouring(target, partition_of(own, 3).leader, target.data.neighbours)
        assert set(found) == {one for one in allowed if without_each(one) & without_each(own)} - {own}


@pytest.mark.long
def test_on_the_election_a_chain_climbs_to_the_heaviest_blocks_and_no_further(data_dir):
    """Thermodynamic integration puts them 8 above the start, from which no regrouping is accepted."""
    target, common = pose(questionnaire("election"), 3).target, [[2, 5], [6, 7, 10], [8, 9, 11]]
    start, best = (Structure.of([4] * 12, [*own, *common]) for own in ([[0, 1, 3], [4]], [[0, 4], [1, 3]]))
    chains, rng = GibbsChains(target), np.random.default_rng(0)
    setting = chains.setting(chains.start(0, lambda: True))
    probs = np.hstack([rng.dirichlet(np.ones(n_cells), 3) for n_cells in start.n_cells])
    walker = Walker.at(state_at(target, start, Parameters(np.full(3, 1 / 3), probs)), rng)
    held = setting._replace(effort=setting.effort.alone(blocks=np.ones(()), sweeps=np.array(24.0)))
    [found] = nearby.climb(target, run(target, [walker], held, 100)[0], setting, lambda: False)
    assert Structure.from_labels([4] * 12, found.state.partition.leader[:-1]) == best
    assert nearby.climb(target, [found], setting, lambda: False) == []
