"""From memberships to a start for the measured items, by their moments within the classes.

The matrices are NumPy's, since each size of block would be compiled and takes only microseconds.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import groupby

import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from cmm_jax.inference.search.mixed.moves import BlockMoves
from cmm_jax.inference.search.space import Space, partition_of, variables_of
from cmm_jax.inference.search.trial_em import Memberships
from cmm_jax.model.measurement.measured.counts import Counts
from cmm_jax.model.measurement.measured.normals import COLLAPSED_VARIANCE, HANDFUL, Normals
from cmm_jax.model.measurement.scales.items import JOINING_WEIGHT
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.value_codes import as_values

SHARED, EQUAL, FREE = range(3)  # the forms of a normal block
_LEAST_SIZE = 1e-9
_RIDGE = 1e-6  # on a start's covariance, so that it begins off the floor


class _MeasuredColumns:
    def __init__(self, space: Space, variables: tuple[int, ...]) -> None:
        self.variables, self.weights, self.size = list(variables), space.rows.weights, space.total_weight
        self.plan, codes = space.plan.of_variables(variables), space.rows.codes[:, self.variables]
        self.values, self.shown = as_values(codes), 1.0 * (codes != MISSING)
        self.standards = np.array(space.plan.standards)[self.variables]


class ContinuousColumns(_MeasuredColumns):
    def __init__(self, space: Space) -> None:
        super().__init__(space, space.plan.continuous)
        self.values = np.nan_to_num((self.values - self.standards[:, 0]) / self.standards[:, 1])
        self.together = _moments(self, self.weights[None])

    def given(self, memberships: Memberships, like: Normals | None) -> NormalProposer:
        return NormalProposer(self, memberships, like)


def _moments(columns: ContinuousColumns, counts: Memberships) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By class: the rows that show each item, its mean, and the scatter about the means.

    A gap counts as its class's mean. That shrinks the correlations a little, and keeps their matrix valid.
    """
    sizes = counts @ columns.shown + _LEAST_SIZE
    means = counts @ columns.values / sizes
    residuals = ((columns.values - mean) * columns.shown for mean in means)
    return sizes, means, np.array([one.T * own @ one for one, own in zip(residuals, counts, strict=True)])


class NormalProposer(BlockMoves):
    """Along `views` lie all rows together, the classes pooled, and each class."""

    def __init__(self, columns: ContinuousColumns, memberships: Memberships, like: Normals | None) -> None:
        self._columns, self._like, plan = columns, like, columns.plan
        sizes, self._means, scatter = _moments(columns, memberships * columns.weights)
        self._sizes = np.vstack([columns.together[0], sizes.sum(axis=0), sizes])
        scatter = np.concatenate([columns.together[2], [scatter.sum(axis=0)], scatter])
        self._covariances = scatter / np.sqrt(self._sizes[:, None] * self._sizes[..., None])
        self._variances = np.diagonal(self._covariances, axis1=1, axis2=2) + _LEAST_SIZE
        deviations = np.sqrt(self._variances)
        self._correlations = self._covariances / deviations[:, None] / deviations[..., None]
        self._fitted: dict[int, Float[np.ndarray, "2 forms"]] = {}
        self._worths: dict[tuple[int, float], float] = {}
        closeness = np.average(self._correlations[FREE:] ** 2, axis=0, weights=sizes.sum(axis=1))
        super().__init__(closeness, partition_of(plan.units), plan.limits.max_block_size or len(closeness))

    def regrouped(self, trust: float) -> Normals:
        plan, starts = self._columns.plan, [self._units]
        if plan.blocks is not None:
            return self.with_blocks(plan.blocks)
        starts += [partition_of(self._like.structure)] if self._like else []
        return self.with_blocks(Structure.of(plan.n_levels, map(variables_of, self.regroup(starts, trust))))

    def with_blocks(self, structure: Structure) -> Normals:
        masks, variances = (
            [sum(1 << one for one in block) for block in structure.blocks],
            self._columns.plan.variances,
        )
        self._fit(masks)
        scores = np.array([self._fitted[block].sum(axis=0) for block in masks])
        is_equal = (
            scores[:, EQUAL] >= scores[:, FREE] if variances is None else [variances == "equal"] * len(masks)
        )
        structure = structure.sharing(scores[:, SHARED] > scores[:, EQUAL:].max(axis=1))
        covariances = [
            self._covariances[[EQUAL] * len(self._means) if equal else slice(FREE, None)][:, block][
                ..., block
            ]
            + _RIDGE * np.eye(len(block))
            for block, equal in zip(structure.blocks, is_equal, strict=True)
        ]
        equal = np.flatnonzero(is_equal).tolist()
        blank = Normals.uniform(structure, len(self._means), self._columns.standards, equal)
        return blank.matching(self._means, covariances)

    def _score(self, blocks: Iterable[int], trust: float) -> float:
        for block in (blocks := [one for one in blocks if one]):
            if (block, trust) not in self._worths:
                self._worths[block, trust] = float(np.max([1, trust] @ self._fitted[block]))
        return sum(self._worths[block, trust] for block in blocks)

    def _fit(self, blocks: Iterable[int]) -> None:
        """For each form: the score of the items alone less the block's price, and what joining gains."""
        plan, n_classes = self._columns.plan, len(self._means)
        new = sorted(set(blocks) - self._fitted.keys() - {0}, key=int.bit_count)
        for size, group in groupby(new, int.bit_count):
            members = np.array(list(map(variables_of, own := list(group))))
            among = self._correlations[:, members[..., None], members[:, None]]
            lower = np.linalg.cholesky(among + _LEAST_SIZE * np.eye(size))
            left, sizes = np.diagonal(lower, axis1=2, axis2=3) ** 2, self._sizes[:, members]
            alone = -np.sum(sizes * np.log(self._variances[:, members]), axis=2) / 2
            joined = -sizes.mean(axis=2) * np.log(left).sum(axis=2) / 2
            alone[(left * self._variances[:, members]).min(axis=2) < COLLAPSED_VARIANCE] = -np.inf
            if n_classes > 1:
                alone[FREE:][sizes[FREE:].min(axis=2) <= size + HANDFUL] = -np.inf
            scores = np.add.reduceat([alone, joined], [SHARED, EQUAL, FREE], axis=1).transpose(2, 0, 1)
            n_params = size * np.array([1, n_classes, n_classes]) + size * (size + 1) / 2 * np.array(
                [1, 1, n_classes]
            )
            scores[:, 0] -= n_params * np.log(self._columns.size) / 2
            scores[:, 0] -= JOINING_WEIGHT * size * (size > 1) * np.log(len(plan.n_levels))
            is_barred = [
                not plan.share or n_classes == 1,
                plan.variances == "free",
                plan.variances == "equal",
            ]
            scores[:, 0] = np.where(is_barred, -2e100, scores[:, 0].clip(-1e100))
            self._fitted.update(zip(own, scores, strict=True))


class CountColumns(_MeasuredColumns):
    def __init__(self, space: Space) -> None:
        super().__init__(space, space.plan.poisson)
        self.values = np.nan_to_num(self.values)

    def given(self, memberships: Memberships, like: Counts | None) -> CountProposer:
        return CountProposer(self, memberships)


class CountProposer:
    def __init__(self, columns: CountColumns, memberships: Memberships) -> None:
        counts, structure = memberships * columns.weights, columns.plan.units
        totals, sizes = counts @ columns.values, counts @ columns.shown + _LEAST_SIZE
        gains = xlogy(totals, totals / sizes).sum(axis=0) - xlogy(totals.sum(0), totals.sum(0) / sizes.sum(0))
        if columns.plan.share and len(counts) > 1:
            structure = structure.sharing(gains < (len(counts) - 1) * np.log(columns.size) / 2)
        ratios = (totals + 0.5) / (sizes * columns.standards[:, 0] + 0.5)
        self._start = Counts(structure, np.log(ratios), columns.standards)

    def regrouped(self, trust: float) -> Counts:
        return self._start

    def with_blocks(self, structure: Structure) -> Counts:
        return self._start
