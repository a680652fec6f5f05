"""The package's Gibbs sweep as a NumPyro kernel."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.mcmc import MCMC, MCMCKernel
from numpyro.util import is_prng_key

from cmm_jax.api.posterior_options import plan_row_groups, pose
from cmm_jax.api.sample import conclude, warn
from cmm_jax.errors import CmmError
from cmm_jax.inference.gibbs.chains import Chain, run_segments
from cmm_jax.inference.gibbs.sweep import ChainState, SweepInfo, sweep
from cmm_jax.inference.gibbs.visit import Visit, record_visit
from cmm_jax.inference.posterior.draws import Recorder, class_order, describe
from cmm_jax.inference.posterior.exchanges import exchange
from cmm_jax.inference.posterior.quantities import quantities_of
from cmm_jax.inference.posterior.stages import Lengths, start
from cmm_jax.inference.posterior.target import Target

_N_STARTS = 8
_DRAWS_AT_ONCE = 256


class GibbsState(NamedTuple):
    z: dict[str, Array]
    visit: Visit
    chain: ChainState
    rng_key: PRNGKeyArray


class CollapsedGibbs(MCMCKernel):
    """The sampler of `cmm.sample`, for `numpyro.infer.MCMC`. It needs `numpyro.enable_x64()`.

    The kernel holds the table, so `MCMC.run` takes a key and nothing else. Its sites are `proportions`,
    `level_probs`, `block` and `n_modes`. Each chain begins at one of eight starts, which are searched for
    here and have matching class numbers. Labels may still switch later; `to_arviz` undoes that.

    Args:
        table: As for `cmm.sample`.
        n_classes: The number of classes, unless `model` is given.
        **options: The options of `cmm.sample` that describe the table and the model, such as `evidence`,
            `model`, `blocks` and `exclude`. `seed` decides the starts and the posterior predictive draws.
    """

    sample_field = "z"
    default_fields = ("z", "visit")

    def __init__(self, table: Any, n_classes: int | None = None, **options: Any) -> None:
        _require_float64()
        self._problem = pose(table, n_classes, chains=_N_STARTS, **options)
        warn(self._problem.encoded.notices)
        chains, self._exchanges, *_ = start(self._problem.target)
        self._rules = chains[0].rules
        self._starts = jax.tree.map(lambda *leaves: np.stack(leaves), *_aligned(self._problem.target, chains))

    def init(
        self, rng_key: PRNGKeyArray, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        _require_float64()
        if init_params is not None or model_args or model_kwargs:
            raise CmmError(
                "CollapsedGibbs holds its table and finds its own starts: call mcmc.run(key) alone."
            )
        return self._start(rng_key) if is_prng_key(rng_key) else jax.vmap(self._start)(rng_key)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        if is_prng_key(state.rng_key):
            return self._step(state)
        # Under vmap every chain takes every branch, which only pays on an accelerator.
        on_cpu = jax.default_backend() == "cpu"
        return jax.lax.map(self._step, state) if on_cpu else jax.vmap(self._step)(state)

    def to_arviz(self, mcmc: MCMC, *, row_draws: int | None = None) -> Any:
        """The draws of `mcmc` in the container that `cmm.sample` returns, with label switching undone."""
        if mcmc.sampler is not self or mcmc.last_state is None:
            raise CmmError("`mcmc` must have been made with this kernel, and run.")
        visits = jax.device_get(mcmc.get_extra_fields(group_by_chain=True)["visit"])
        n_chains, n_draws = visits.score.shape
        row_groups = plan_row_groups(self._problem, n_chains, n_draws, row_draws)
        recorder = Recorder(self._problem.target, row_groups.kept)
        for first in range(0, n_draws, _DRAWS_AT_ONCE):
            recorder.add(_part(visits, np.s_[:, first : first + _DRAWS_AT_ONCE]))
        lengths = Lengths(mcmc.num_warmup, n_draws, mcmc.thinning)
        idata, cautions = conclude(self._problem, recorder.finish(), row_groups, lengths)
        warn([*row_groups.notices, *cautions])
        return idata

    def _start(self, key: PRNGKeyArray) -> GibbsState:
        choice_key, key = jax.random.split(key)
        chain = _part(
            jax.tree.map(jnp.asarray, self._starts), jax.random.randint(choice_key, (), 0, _N_STARTS)
        )
        return self._state(key, chain, SweepInfo(jnp.zeros(()), chain.n_modes, jnp.int32(0)))

    def _step(self, state: GibbsState) -> GibbsState:
        key, exchange_key, sweep_key = jax.random.split(state.rng_key, 3)
        target, chain = self._problem.target, state.chain
        if self._exchanges is not None:
            chain = exchange(exchange_key, chain, target.data, self._rules, target.shape, self._exchanges)
        return self._state(key, *sweep(sweep_key, chain, target.data, self._rules, target.shape))

    def _state(self, key: PRNGKeyArray, chain: ChainState, info: SweepInfo) -> GibbsState:
        target = self._problem.target
        visit = record_visit(chain, info, target.data)
        sites = quantities_of(visit, chain.partition, target.plan.n_levels, target.shape.widths[-1])
        return GibbsState(sites._asdict(), visit, chain, key)


def _aligned(target: Target, chains: list[Chain]) -> list[ChainState]:
    """The chains' states with matching class numbers. A sweep reads only the classes of the rows."""
    chains, segments = next(run_segments(chains, target.data, target.shape, record_visit, 1))
    visits = jax.tree.map(lambda *leaves: np.stack(leaves), *segments)
    quantities, features = describe(target, visits)
    new_numbers = np.argsort(
        class_order(target, np.asarray(quantities.proportions), features, visits.score)[:, 0]
    ).astype(np.int32)
    return [
        chain.state._replace(latent=chain.state.latent._replace(classes=numbers[chain.state.latent.classes]))
        for chain, numbers in zip(chains, new_numbers, strict=True)
    ]


def _part(arrays: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], arrays)


def _require_float64() -> None:
    if not jax.enable_x64.value:
        raise CmmError(
            "CollapsedGibbs compares scores that float32 cannot tell apart. Call numpyro.enable_x64() first, "
            "or use cmm.sample, which needs no setting."
        )
