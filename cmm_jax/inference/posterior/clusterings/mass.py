"""The posterior mass of a clustering, closely, by thermodynamic integration.

With every row frozen at the counts that it is expected to give, the evidence is that of known classes, which
is exact. The rows are then thawed in batches. Each batch adds the mean of its log-likelihood less that of its
expected counts, which varies little, because the two agree to the first order.
"""

from __future__ import annotations

from itertools import pairwise

import jax
import numpy as np
from scipy.special import logsumexp, softmax, xlogy

from cmm_jax.inference.gibbs.sweep_data import Frozen
from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.kernels.state import Setting
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace, Walker, pooled, run

_THAWED = 1 - np.linspace(0, 1, 11)[1:] ** 2  # the gain is steepest where few rows are frozen
_RUNS, _DRAWS, _SETTLING, _CENTRE_DRAWS = 4, 12, 2, 48


def bounds_on_mass(target: Target, walker: Walker, setting: Setting, entropy: float) -> tuple[float, float]:
    """The log mass, up to a constant, less and plus a standard error.

    The integral holds the blocks. Their `entropy` makes up for the others, and is doubtful by its own size.
    """
    rng, data = target.plan.rng(Stream.THAWING), jax.device_get(setting.data)
    held = setting.effort.alone(blocks=np.ones(()), sweeps=setting.effort.sweeps)
    setting, used, model = setting._replace(effort=held), slice(target.n_classes), target.row_model

    def log_joint(draws: Trace) -> np.ndarray:
        leader, proportions, cell_probs = map(np.asarray, (draws.leader, *draws.parameters))
        return model.log_density(leader, cell_probs[:, used]) + np.log(proportions[:, used, None])

    [walker], traces = run(target, [walker], setting, _CENTRE_DRAWS)
    centre = jax.tree.map(lambda leaf: leaf[:, -1], traces)
    centre = centre._replace(parameters=jax.tree.map(lambda leaf: leaf.mean(axis=1), traces.parameters))
    memberships, cell_probs = softmax(log_joint(centre), axis=1), centre.parameters.cell_probs[:, used]
    turn = rng.permutation(len(data.counts)) / len(data.counts)
    walkers, stages = [Walker.at(walker.state, rng) for _ in range(_RUNS)], []
    for thawed in (1.0, *_THAWED):
        is_frozen = turn >= thawed
        weights = np.bincount(data.rows, data.counts * is_frozen * data.resolution, len(target.rows.weights))
        shares = memberships * weights / np.maximum(target.rows.weights, 1)
        expected = np.zeros((target.shape.class_slots, 1 + target.shape.cell_slots))
        expected[used, 0] = memberships[0] @ weights
        expected[used, 1:] = model.expected_counts(centre.leader, cell_probs, shares)[0, 0]
        ticks = np.rint(expected / data.resolution).astype(np.int32)
        own = data._replace(counts=data.counts * ~is_frozen, frozen=Frozen(ticks[:, 1:].T, ticks[:, 0]))
        # Frozen rows steady the classes, so a few sweeps soon do.
        effort = held._replace(sweeps=held.sweeps and np.array(2 + held.sweeps * thawed**8))
        walkers, traces = run(target, walkers, setting._replace(data=own, effort=effort), _SETTLING + _DRAWS)
        draws = pooled(traces, np.s_[:, _SETTLING:])
        probs = np.concatenate([draws.parameters.proportions[..., None], draws.parameters.cell_probs], axis=2)
        stages.append((weights, ticks * data.resolution, logsumexp(log_joint(draws), axis=1), probs))
    log_mass = np.asarray(draws.score)  # with all rows frozen
    for fewer, more in pairwise(stages):
        batch, counts = more[0] - fewer[0], more[1] - fewer[1]
        for _, _, logliks, probs in (fewer, more):  # the trapezoid rule
            log_mass = log_mass + (logliks @ batch - xlogy(counts, probs).sum(axis=(1, 2))) / 2
    by_run = log_mass.reshape(_RUNS, -1).mean(axis=1)
    error = np.hypot(by_run.std(ddof=1) / _RUNS**0.5, entropy)
    return by_run.mean() + entropy - error, by_run.mean() + entropy + error
