"""The latent class posterior, beside the Gibbs sampler that a textbook gives for it."""

from __future__ import annotations

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import cmm_jax as cmm
from benchmarks.measure import Figure, in_fresh_process, timed
from benchmarks.tables import public_path
from validation.datasets import QUESTIONNAIRES, questionnaire

_CLASSES, _CHAINS = 3, 4


def latent_class_posterior(quick: bool) -> Iterator[Figure]:
    """effective draws a second of the latent class posterior with three classes, with compiling"""
    warmup, draws = (10, 20) if quick else (500, 1000)
    for name in list(QUESTIONNAIRES)[: 1 if quick else None]:
        public_path(name)
        rates = []
        for label, sampler in (("cmm_jax", _ours), ("textbook", _textbook)):
            size, seconds = in_fresh_process(sampler, questionnaire(name), warmup, draws)
            rates.append(size / seconds)
            yield Figure(f"{name}, {label}: least bulk ESS", size)
            yield Figure(f"{name}, {label}: time", seconds, "s")
        yield Figure(f"{name}: cmm_jax / textbook", rates[0] / rates[1], "times", at_least=1)


def _ours(table: pd.DataFrame, warmup: int, draws: int) -> tuple[float, float]:
    """Neither sampler is asked for replicates of the rows."""
    options = {"blocks": "independent", "n_modes": "all", "row_draws": 0, "progress": False}
    idata, seconds = timed(lambda: cmm.sample(table, _CLASSES, warmup=warmup, draws=draws, **options))
    drawn = [
        idata.posterior[name].values.reshape(_CHAINS, draws, -1) for name in ("proportions", "level_probs")
    ]
    return float(_ess(np.concatenate(drawn, axis=2)).min()), seconds


def _textbook(table: pd.DataFrame, warmup: int, draws: int) -> tuple[float, float]:
    """The chains' own ESS are added up, so that differing labels and clusterings do not count against it."""
    answers = pd.get_dummies(table).to_numpy(np.float32)
    item = np.repeat(np.arange(table.shape[1]), table.nunique())
    same_item = np.float32(item[:, None] == item)

    def sweep(classes: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        keys, members = jax.random.split(key, 3), jax.nn.one_hot(classes, _CLASSES)
        proportions = jax.random.dirichlet(keys[0], members.sum(axis=0) + 0.5)
        masses = jax.random.gamma(keys[1], members.T @ answers + 1)
        probs = masses / (masses @ same_item)
        classes = jax.random.categorical(keys[2], jnp.log(proportions) + answers @ jnp.log(probs).T)
        return classes, jnp.append(proportions, probs)

    def chain(key: jax.Array) -> jax.Array:
        start = jax.random.randint(key, (len(answers),), 0, _CLASSES)
        return jax.lax.scan(sweep, start, jax.random.split(key, warmup + draws))[1][warmup:]

    drawn, seconds = timed(
        lambda: np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), _CHAINS)))
    )
    return float(sum(_ess(one[None]).min() for one in drawn)), seconds


def _ess(draws: np.ndarray) -> np.ndarray:
    import arviz

    return np.array([float(arviz.ess(one)) for one in np.moveaxis(draws, 2, 0)])
