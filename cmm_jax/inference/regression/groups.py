"""One model in several groups: pooled, with the proportions by group, and with blocks by group too.

The blocks and the modes' places are held, so that each model is a smooth part of the next. A block differs
by group if each group has its own copy of its variables, which are gaps in the other groups' rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from cmm_jax.inference.em.estimate import Estimate, random_starts
from cmm_jax.inference.regression.items import Items, Places
from cmm_jax.inference.regression.joint import Joint
from cmm_jax.inference.regression.logit import Regressed, normalised
from cmm_jax.inference.regression.sample import Sample
from cmm_jax.inference.rows import merge_equal_rows
from cmm_jax.model.structure import MISSING, Parameters, Structure

_MAX_STEPS = 5000
_LEVEL = 0.05
_MOST_FREED = 5  # each costs another round of fits
_SAME_MAXIMUM = 0.01


class Fitted(NamedTuple):
    loglik: float
    n_params: int
    converged: bool


class BlockTest(NamedTuple):
    """`round` counts the blocks that already differed by group when this one was tested."""

    block: int
    statistic: float
    df: int
    p_value: float
    round: int
    converged: bool


class _Split(NamedTuple):
    """The invariant model, with some blocks by group."""

    estimate: Regressed
    sample: Sample
    places: Places


def group_predictors(groups: Int[np.ndarray, " rows"], n_groups: int) -> np.ndarray:
    return np.where(np.arange(n_groups) == 0, 1.0, groups[:, None] == np.arange(n_groups))


def ratio_test(null: float, larger: float, df: int) -> tuple[float, float]:
    """Twice the gain in log-likelihood, and its χ² p-value."""
    statistic = max(2 * (larger - null), 0.0)
    return statistic, float(special.chdtrc(df, statistic)) if df else np.nan


class SeveralGroups:
    """Every one of the `groups`, numbered from 0, has rows of positive weight in the `sample`."""

    def __init__(
        self, fitted: Estimate, sample: Sample, groups: Int[np.ndarray, " rows"], n_starts: int, seed: int
    ) -> None:
        rows = merge_equal_rows(np.column_stack([sample.codes, groups]), sample.weights)
        self._groups, self._n_starts, self._seed = rows.codes[:, -1], n_starts, seed
        self.n_groups, structure = int(self._groups.max()) + 1, fitted.structure
        self._sample = Sample(rows.codes[:, :-1], rows.weights, group_predictors(self._groups, self.n_groups))
        self._fitted = Estimate(structure, fitted.n_modes, fitted.parameters, fitted.loglik, fitted.converged)
        self._places = Items(structure, rows.codes[:1, :-1]).are_modes(
            np.asarray(fitted.parameters.cell_probs), fitted.n_modes
        )
        self._block_params = np.where(structure.is_shared, fitted.n_modes[0], fitted.n_modes.sum(axis=0))
        answered = np.stack([(rows.codes[:, block] != MISSING).any(axis=1) for block in structure.blocks], 1)
        # A group that was never asked a block has no parameters in it.
        self.asked: Bool[np.ndarray, "groups blocks"] = np.stack(
            [answered[self._groups == group].any(axis=0) for group in range(self.n_groups)]
        )

    @cached_property
    def pooled(self) -> Regressed:
        return self._best(self._sample._replace(predictors=self._sample.predictors[:, :1]), self._fitted, 0)

    @cached_property
    def invariant(self) -> Regressed:
        return self._best(self._sample, self.pooled, 1)

    @property
    def class_sizes(self) -> Float[np.ndarray, "groups classes"]:
        """Under the invariant model."""
        logits = self.invariant.coefficients @ group_predictors(np.arange(self.n_groups), self.n_groups).T
        return (normalised(logits)[0] * np.bincount(self._groups, self._sample.weights)).T

    def models(self, advance: Callable[[float], None]) -> list[Fitted]:
        """Pooled, invariant and free."""
        n_others, common = self._fitted.n_classes - 1, int(self._block_params @ self.asked.any(axis=0))
        alone, invariant, sizes = [], self.invariant, self.class_sizes
        for group, proportions in enumerate(sizes / sizes.sum(axis=1, keepdims=True)):
            advance((group + 2) / (self.n_groups + 2))
            own = self._sample.take(self._groups == group)
            # EM is slow to bring back a class that the invariant model left out of this group.
            parameters = Parameters(
                0.99 * proportions + 0.01 / len(proportions), invariant.parameters.cell_probs
            )
            start = replace(self._fitted, parameters=parameters)
            alone.append(self._best(own._replace(predictors=own.predictors[:, :1]), start, 2 + group))
        return [
            Fitted(self.pooled.loglik, n_others + common, self.pooled.converged),
            Fitted(invariant.loglik, self.n_groups * n_others + common, invariant.converged),
            Fitted(
                sum(one.loglik for one in alone),
                self.n_groups * n_others + int(np.sum(self.asked @ self._block_params)),
                all(one.converged for one in alone),
            ),
        ]

    def block_tests(self, advance: Callable[[float], None]) -> list[BlockTest]:
        """Each block by group against the same in all, in the order of their evidence.

        A block that differs would bend the classes, and so make the others seem to differ. The clearest one
        is therefore left free while the others are tested again, for as long as Holm's rule rejects.
        """
        base, found = _Split(self.invariant, self._sample, self._places), list[BlockTest]()
        left = list(range(len(self._block_params)))
        while True:
            tests, best = list[BlockTest](), base
            for block in left:
                advance(len(tests) / len(left))
                split = self._by_group(base, block)
                df = int(self._block_params[block]) * max(int(self.asked[:, block].sum()) - 1, 0)
                statistic, p_value = ratio_test(base.estimate.loglik, split.estimate.loglik, df)
                tests.append(BlockTest(block, statistic, df, p_value, len(found), split.estimate.converged))
                best = split if min(tests, key=_evidence) is tests[-1] else best
            tests.sort(key=_evidence)
            n_tested = sum(test.df > 0 for test in tests)
            # Most blocks must stay the same in all groups, or nothing says which class is which.
            has_room = len(found) < min(_MOST_FREED, (len(self._block_params) - 1) // 2)
            if not (has_room and tests[0].p_value * n_tested < _LEVEL):
                return [*found, *tests]
            base = best
            found.append(tests[0])
            left.remove(tests[0].block)

    def _by_group(self, base: _Split, block: int) -> _Split:
        (estimate, sample, places), structure = base, base.estimate.structure
        variables, span, n_copies = list(structure.blocks[block]), structure.spans[block], self.n_groups - 1
        copies = [
            np.where(self._groups[:, None] == group, sample.codes[:, variables], MISSING)
            for group in range(self.n_groups)
        ]
        codes = np.hstack([sample.codes, *copies[1:]])
        codes[:, variables] = copies[0]
        added = np.arange(len(structure.n_levels), codes.shape[1]).reshape(n_copies, -1).tolist()
        wider = Structure.of(
            structure.n_levels + structure.shapes[block] * n_copies, [*structure.blocks, *added]
        ).sharing([*structure.is_shared, *[structure.is_shared[block]] * n_copies])

        def widened(array: np.ndarray, own: slice) -> np.ndarray:
            return np.hstack([array, *[array[:, own]] * n_copies])

        start = replace(
            estimate,
            structure=wider,
            n_modes=widened(estimate.n_modes, slice(block, block + 1)),
            parameters=estimate.parameters._replace(
                cell_probs=widened(np.asarray(estimate.parameters.cell_probs), span)
            ),
        )
        sample, places = sample._replace(codes=codes), widened(places, span)
        return _Split(Joint(wider, sample, places=places).maximise(start, _MAX_STEPS), sample, places)

    def _best(self, sample: Sample, home: Estimate, stream: int) -> Regressed:
        """The maximum near `home`, unless a random start finds a higher one."""
        joint, rng = (
            Joint(home.structure, sample, places=self._places),
            np.random.default_rng([self._seed, stream]),
        )
        near = joint.maximise(home, _MAX_STEPS)
        drawn = random_starts(rng, home.structure, home.n_classes, self._n_starts)
        far = joint.race([replace(self._fitted, parameters=one) for one in drawn], _MAX_STEPS)
        return far[0] if far and far[0].loglik > near.loglik + _SAME_MAXIMUM else near


def _evidence(test: BlockTest) -> tuple[float, float]:
    """P-values can all be 0 to machine precision."""
    return np.nan_to_num(test.p_value, nan=2.0), test.df - test.statistic
