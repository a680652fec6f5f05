"""One model in several groups: pooled, with the proportions by group, and with blocks by group too.

The blocks and the modes' places are held, so that each model is a smooth part of the next. A block differs
by group if each group has its own copy of its variables, which are gaps in the other groups' rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from cmm_jax.inference.em.climb import climb
from cmm_jax.inference.study import inflation, permutation
from cmm_jax.inference.study.covariates import em_options
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.positive import TINY
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING

_LEVEL = 0.05
_MOST_FREED = 5  # each costs another round of fits
_SAME_MAXIMUM = 0.01


class Fitted(NamedTuple):
    loglik: float
    n_params: int
    converged: bool


class BlockTest(NamedTuple):
    """`round` counts the blocks that already differed by group when this one was tested.

    `p_family` allows for the blocks that show less of a difference.
    """

    block: int
    statistic: float
    df: int
    p_value: float
    round: int
    p_family: float
    converged: bool


class _Split(NamedTuple):
    """The invariant model, with some blocks by group."""

    estimate: Estimate
    sample: Rows


def group_predictors(groups: Int[np.ndarray, " rows"], n_groups: int) -> np.ndarray:
    return np.where(np.arange(n_groups) == 0, 1.0, groups[:, None] == np.arange(n_groups))


def ratio_test(null: float, larger: float, df: int) -> tuple[float, float]:
    """Twice the gain in log-likelihood, and its χ² p-value."""
    statistic = max(2 * (larger - null), 0.0)
    return statistic, float(special.chdtrc(df, statistic)) if df else np.nan


class SeveralGroups:
    """Every one of the `groups`, numbered from 0, has rows of positive weight in the `sample`."""

    def __init__(
        self, fitted: Estimate, sample: Rows, groups: Int[np.ndarray, " rows"], n_starts: int, seed: int
    ) -> None:
        rows = sample._replace(codes=np.column_stack([sample.codes, groups])).distinct()
        self._groups, self._n_starts, self._seed = rows.codes[:, -1], n_starts, seed
        self.n_groups, structure = int(self._groups.max()) + 1, fitted.structure
        self._sample = rows._replace(
            codes=rows.codes[:, :-1], predictors=group_predictors(self._groups, self.n_groups)
        )
        self._fitted = Estimate(fitted.measurement.pinned(), Proportions(fitted.proportions))
        self._block_params = fitted.measurement.block_params
        self._answered = np.stack(
            [(rows.codes[:, own] != MISSING).any(axis=1) for own in structure.blocks], 1
        )
        # A group that was never asked a block has no parameters in it.
        self.asked: Bool[np.ndarray, "groups blocks"] = np.stack(
            [self._answered[self._groups == group].any(axis=0) for group in range(self.n_groups)]
        )

    @cached_property
    def pooled(self) -> Estimate:
        return self._best(self._sample.without_covariates(), self._fitted, 0)

    @cached_property
    def invariant(self) -> Estimate:
        return self._best(self._sample, self.pooled, 1)

    @property
    def class_sizes(self) -> Float[np.ndarray, "groups classes"]:
        """Under the invariant model."""
        logits = (
            self.invariant.membership.coefficients
            @ group_predictors(np.arange(self.n_groups), self.n_groups).T
        )
        return (special.softmax(logits, axis=0) * np.bincount(self._groups, self._sample.weights)).T

    def models(self, advance: Callable[[float], None]) -> list[Fitted]:
        """Pooled, invariant and free."""
        n_others, held = (
            self._fitted.n_classes - 1,
            self._fitted.measurement.n_params - self._block_params.sum(),
        )
        common = int(held + self._block_params @ self.asked.any(axis=0))
        alone, invariant, sizes = [], self.invariant, self.class_sizes
        for group, proportions in enumerate(sizes / sizes.sum(axis=1, keepdims=True)):
            advance((group + 2) / (self.n_groups + 2))
            own = self._sample.take(self._groups == group)
            # EM is slow to bring back a class that the invariant model left out of this group.
            start = Estimate(invariant.measurement, Proportions(0.99 * proportions + 0.01 / len(proportions)))
            alone.append(self._best(own.without_covariates(), start, 2 + group))
        return [
            Fitted(self.pooled.loglik, n_others + common, self.pooled.converged),
            Fitted(invariant.loglik, self.n_groups * n_others + common, invariant.converged),
            Fitted(
                sum(one.loglik for one in alone),
                self.n_groups * n_others + int(held + np.sum(self.asked @ self._block_params)),
                all(one.converged for one in alone),
            ),
        ]

    def model_p_values(self, n_replicates: int, advance: Callable[[float], None]) -> list[float]:
        """By permutation: of invariant against pooled, and of free against invariant.

        Random starts would take too long, so the data too are measured without them, to keep the level.
        """

        def gains(equal: SeveralGroups, invariant: SeveralGroups) -> list[float]:
            models = invariant.models(lambda share: None)
            return [equal.invariant.loglik - equal.pooled.loglik, models[2].loglik - models[1].loglik]

        plain = SeveralGroups(self._fitted, self._sample, self._groups, 0, self._seed)
        found, blocks = [gains(plain, plain)], range(len(self._block_params))
        nulls = [(self.pooled, _shares(self.pooled, self._sample.without_covariates()))]
        nulls.append((self.invariant, _shares(self.invariant, self._sample)))
        for number in range(n_replicates):
            advance(number / n_replicates)
            found.append(gains(*(self._shuffled(number, *null, blocks) for null in nulls)))
        return permutation.p_values(2 * np.array(found))[0].tolist()

    def block_tests(self, n_replicates: int, advance: Callable[[float], None]) -> list[BlockTest]:
        """Each block by group against the same in all, in the order of their evidence.

        A block that differs would bend the classes, and so make the others seem to differ. The clearest one
        is therefore left free while the others are tested again, for as long as Holm's rule rejects.
        """
        base, found = self._freeing([]), list[BlockTest]()
        left = list(range(len(self._block_params)))
        while True:
            tests = list[BlockTest]()
            for block in left:
                advance(len(tests) / len(left) / (n_replicates + 1))
                split = self._by_group(base, block).estimate
                df = int(self._block_params[block]) * max(int(self.asked[:, block].sum()) - 1, 0)
                statistic, p_value = ratio_test(base.estimate.loglik, split.loglik, df)
                tests.append(BlockTest(block, statistic, df, p_value, len(found), np.nan, split.converged))
            tested = sorted((test for test in tests if test.df), key=_evidence)
            if n_replicates and tested:
                tested = self._permuted(tested, base, [test.block for test in found], n_replicates, advance)
            else:
                tested = [
                    one._replace(p_family=one.p_value * (len(tested) - at)) for at, one in enumerate(tested)
                ]
            # Most blocks must stay the same in all groups, or nothing says which class is which.
            has_room = len(found) < min(_MOST_FREED, (len(self._block_params) - 1) // 2)
            if not (has_room and tested and tested[0].p_family < _LEVEL):
                return [*found, *tested, *(test for test in tests if not test.df)]
            base = self._by_group(base, tested[0].block)
            found.append(tested[0])
            left.remove(tested[0].block)

    @cached_property
    def sparse_excess(self) -> Float[np.ndarray, " blocks"]:
        """What small counts add to each block's likelihood ratio, under invariance."""
        shares, weights = _shares(self.invariant, self._sample), self._sample.weights
        counts = shares * weights
        sizes = np.stack(
            [
                counts[:, own] @ self._answered[own]
                for own in self._groups == np.arange(self.n_groups)[:, None]
            ]
        )
        # Against the groups' own proportions, which the free model estimates apart.
        priors = self.class_sizes / self.class_sizes.sum(axis=1, keepdims=True)
        spread = (self.class_sizes * (1 - priors)).sum(axis=0)
        separation = 1 - (counts * (1 - shares)).sum(axis=1) / np.maximum(spread, TINY)
        return inflation.from_sparse_cells(self.invariant, sizes, separation.clip(0, 1))

    @property
    def misfit_excess(self) -> float:
        """What dependence that the model leaves out adds to the ratio of free against invariant."""
        return (self.n_groups - 1) * inflation.from_misfit(self.pooled, self._sample.distinct())

    def _permuted(
        self,
        tests: list[BlockTest],
        base: _Split,
        freed: list[int],
        n_replicates: int,
        advance: Callable[[float], None],
    ) -> list[BlockTest]:
        """With permutation p-values. The `freed` blocks stay in their groups."""
        shares, found = _shares(base.estimate, base.sample), [[test.statistic for test in tests]]
        moved = [block for block in range(len(self._block_params)) if block not in freed]
        for number in range(n_replicates):
            advance(number / n_replicates)
            other = self._shuffled(number, base.estimate, shares, moved)
            null = other._freeing(freed)
            larger = (other._by_group(null, test.block).estimate.loglik for test in tests)
            found.append([2 * (loglik - null.estimate.loglik) for loglik in larger])
        own, scores, family = permutation.p_values(np.array(found))
        return [tests[at]._replace(p_value=own[at], p_family=family[at]) for at in np.argsort(-scores)]

    def _shuffled(
        self, number: int, null: Estimate, shares: Float[np.ndarray, "classes rows"], blocks: Sequence[int]
    ) -> SeveralGroups:
        rng = np.random.default_rng([self._seed, self.n_groups + 2 + number])
        rows, places = permutation.shuffled(
            rng, self._sample, null, shares, blocks, within_classes=null is not self.pooled
        )
        # Rounding fractional weights may empty a group.
        groups = np.unique(self._groups[places], return_inverse=True)[1]
        return SeveralGroups(self._fitted, rows, groups, 0, self._seed)

    def _freeing(self, blocks: Sequence[int]) -> _Split:
        return reduce(self._by_group, blocks, _Split(self.invariant, self._sample))

    def _by_group(self, base: _Split, block: int) -> _Split:
        (estimate, sample), variables = base, list(base.estimate.structure.blocks[block])
        copies = [
            np.where(self._groups[:, None] == group, sample.codes[:, variables], MISSING)
            for group in range(self.n_groups)
        ]
        codes = np.hstack([sample.codes, *copies[1:]])
        codes[:, variables] = copies[0]
        start = replace(estimate, measurement=estimate.measurement.with_copies(block, self.n_groups - 1))
        sample = sample._replace(codes=codes)
        return _Split(climb([start.off_boundary()], sample, em_options())[0], sample)

    def _best(self, sample: Rows, home: Estimate, stream: int) -> Estimate:
        """The maximum near `home`, unless a random start finds a higher one."""
        near = climb([home.off_boundary()], sample, em_options())[0]
        drawn = self._fitted.random_starts(np.random.default_rng([self._seed, stream]), self._n_starts)
        far = drawn and climb(drawn, sample, em_options())
        return far[0] if far and far[0].loglik > near.loglik + _SAME_MAXIMUM else near


def _shares(estimate: Estimate, rows: Rows) -> Float[np.ndarray, "classes rows"]:
    return score_rows(estimate, rows).class_probs.T


def _evidence(test: BlockTest) -> tuple[float, float]:
    """P-values can all be 0 to machine precision."""
    return test.p_value, test.df - test.statistic
