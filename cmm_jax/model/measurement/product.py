"""Items of several kinds side by side. Within a class the kinds are independent."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model.charts import Joined
from cmm_jax.model.measurement.protocol import (
    HELD,
    ByClass,
    ByRow,
    Codes,
    Free,
    Items,
    Measurement,
    Params,
    Part,
    Proportions,
)
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.shapes import Slots, pad_to

_NOWHERE = 1 << 30  # an index at which nothing is written, and 0 is read


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PartData:
    """One kind's data, and where its padded columns and blocks lie among those of all."""

    kind: type[Measurement] = field(metadata={"static": True})
    data: Any
    columns: Int[Array | np.ndarray, " column_slots"]
    blocks: Int[Array | np.ndarray, " block_slots"]

    def take(self, params: Array) -> Array:
        return jnp.asarray(params).at[..., self.columns].get(mode="fill", fill_value=0)


Data = Sequence[PartData]


def _joined(like: Array, data: Data, results: Iterable[Array]) -> Array:
    joined = jnp.zeros_like(like)
    for part, own in zip(data, results, strict=True):
        joined = joined.at[..., part.columns].set(own, mode="drop")
    return joined


def side_by_side(kinds: Sequence[Items], variables: Sequence[Sequence[int]]) -> Items:
    """Each of the `kinds` describes those `variables`, in rising order."""
    return kinds[0] if len(kinds) == 1 else Product(tuple(kinds), tuple(map(tuple, variables)))


@dataclass(frozen=True)
class Product(Items):
    """The `params` are those of the `kinds`, end to end. Blocks and levels keep the variables' order."""

    kinds: tuple[Items, ...]
    variables: tuple[tuple[int, ...], ...]

    @staticmethod
    def log_density(params: Params, data: Data) -> ByRow:
        return jnp.stack([one.kind.log_density(one.take(params), one.data) for one in data]).sum(axis=0)

    @staticmethod
    def improve(params: Params, data: Data, counts: ByRow) -> Params:
        return _joined(params, data, (one.kind.improve(one.take(params), one.data, counts) for one in data))

    @staticmethod
    def project(points: Array, data: Data) -> Array:
        return _joined(points, data, (one.kind.project(one.take(points), one.data) for one in data))

    @staticmethod
    def restrain(leap: Params, plain: Params, data: Data) -> Params:
        return _joined(
            leap, data, (one.kind.restrain(one.take(leap), one.take(plain), one.data) for one in data)
        )

    @staticmethod
    def shift(params: Params, data: Data, steps: Params) -> Params:
        moved = (one.kind.shift(one.take(params), one.data, one.take(steps)) for one in data)
        return _joined(params, data, moved)

    @classmethod
    def block_log_densities(cls, params: Params, data: Data) -> Float[Array, "blocks rows classes"]:
        terms = [one.kind.block_log_densities(one.take(params), one.data)[: len(one.blocks)] for one in data]
        places = jnp.concatenate([one.blocks[: len(own)] for one, own in zip(data, terms, strict=True)])
        return jnp.concatenate(terms)[jnp.argsort(places)]

    @staticmethod
    def row_profiles(params: Params, data: Data, extra: Any) -> tuple[Array, Array]:
        values, shown = [], []
        for one, (own, levels) in zip(data, extra, strict=True):
            found = one.kind.row_profiles(one.take(params), one.data, own)
            values.append(found[0][..., : len(levels)])
            shown.append(found[1][..., : len(levels)])
        order = jnp.argsort(jnp.concatenate([levels for _, levels in extra]))
        return jnp.concatenate(values, axis=-1)[..., order], jnp.concatenate(shown, axis=-1)[..., order]

    @cached_property
    def params(self) -> Float[np.ndarray, "classes columns"]:  # type: ignore[override]
        return np.hstack([one.params for one in self.kinds])

    @cached_property
    def structure(self) -> Structure:  # type: ignore[override]
        n_levels, blocks = dict[int, int](), dict[tuple[int, ...], bool]()
        for one, variables in zip(self.kinds, self.variables, strict=True):
            n_levels.update(zip(variables, one.structure.n_levels, strict=True))
            own = (tuple(variables[place] for place in block) for block in one.structure.blocks)
            blocks.update(zip(own, one.structure.is_shared, strict=True))
        whole = Structure.of(map(n_levels.__getitem__, range(len(n_levels))), blocks)
        return whole.sharing(map(blocks.__getitem__, whole.blocks))

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        return tuple(
            Part.within(self.structure, *own) for own in zip(self.kinds, self.variables, strict=True)
        )

    @property
    def class_params(self) -> Int[np.ndarray, "classes blocks"]:
        return self._placed("blocks", [one.class_params for one in self.kinds])

    @property
    def block_params(self) -> Int[np.ndarray, " blocks"]:
        return self._placed("blocks", [one.block_params for one in self.kinds])

    @property
    def n_params(self) -> int:
        return sum(one.n_params for one in self.kinds)

    @property
    def charge(self) -> float:
        return sum(one.charge for one in self.kinds)

    @property
    def is_identifiable(self) -> bool:
        return super().is_identifiable or any(one.is_identifiable for one in self.kinds)

    def collapsed(self, sizes: Float[np.ndarray, " classes"]) -> int | None:
        found = ((own, one.collapsed(sizes)) for one, own in zip(self.kinds, self.variables, strict=True))
        return next((own[place] for own, place in found if place is not None), None)

    def profiles(self) -> ByClass:
        return self._placed("levels", [one.profiles() for one in self.kinds])

    def simulate(self, key: PRNGKeyArray, classes: Int[Array | np.ndarray, " rows"]) -> Any:
        drawn = [
            one.simulate(jax.random.fold_in(key, place), classes) for place, one in enumerate(self.kinds)
        ]
        return self._placed("variables", drawn)

    def with_params(self, params: Float[np.ndarray, "classes columns"]) -> Product:
        return self._of(one.with_params(params[:, own]) for one, own in self._with_columns())

    def as_point(self, params: ByClass, sizes: Float[np.ndarray, " classes"]) -> ByClass:
        real = np.hstack([one.as_point(params[:, own], sizes) for one, own in self._with_columns()])
        return pad_to(real, params.shape)

    def padded(self, slots: Slots) -> Float[np.ndarray, "class_slots column_slots"]:
        return pad_to(self.params, (slots.classes, sum(one.padded(slots).shape[1] for one in self.kinds)))

    def read(self, rows: Rows, slots: Slots) -> Data:
        return [
            PartData(
                type(one),
                one.read(rows.of_variables(part.variables), slots),
                pad_to(columns, one.padded(slots).shape[1:], _NOWHERE),
                pad_to(part.blocks, (max(slots.blocks, len(part.blocks)),), _NOWHERE),
            )
            for (one, columns), part in zip(self._with_columns(), self.parts, strict=True)
        ]

    def read_profiles(self, slots: Slots) -> Any:
        return [(part.items.read_profiles(slots), part.levels) for part in self.parts]

    def free(self, sizes: Float[np.ndarray, " classes"], least_rows: float) -> Free:
        found, n_kinds = [one.free(sizes, least_rows) for one in self.kinds], len(self.kinds)
        pairs = list(zip(found, self.parts, strict=True))
        numbers = [np.where(own == HELD, HELD, own * n_kinds + at) for at, (own, *_) in enumerate(found)]
        return Free(
            np.hstack(numbers),
            np.hstack([part.blocks[own.column_block] for own, part in pairs]),
            self._placed("levels", [part.blocks[own.entry_block] for own, part in pairs]),
        )

    def chart(self, priors: Hyperparameters) -> Joined:
        return Joined(
            tuple(part.items.chart(priors.of_variables(list(part.variables))) for part in self.parts)
        )

    def overlap(self, other: Product) -> Float[np.ndarray, "classes other_classes"]:
        return np.sum([one.overlap(own) for one, own in zip(self.kinds, other.kinds, strict=True)], axis=0)

    def nests(self, null: Product) -> bool:
        return all(one.nests(own) for one, own in zip(self.kinds, null.kinds, strict=True))

    def sharing(self, is_shared: Bool[np.ndarray, " blocks"]) -> Product:
        return self._of(part.items.sharing(is_shared[part.blocks]) for part in self.parts)

    def as_answered(self, rows: Rows, class_probs: Float[np.ndarray, "rows classes"]) -> Product:
        return self._of(one.as_answered(rows.of_variables(own), class_probs) for one, own, *_ in self.parts)

    def stored(self, levels: Sequence[Sequence[Any]]) -> list[list[dict[str, Any]]]:
        found = [part.items.stored([levels[one] for one in part.variables]) for part in self.parts]
        return self._placed("blocks", found).tolist()  # type: ignore[no-any-return]

    def stored_fields(self) -> dict[str, Any]:
        return {name: value for one in self.kinds for name, value in one.stored_fields().items()}

    def pair_probs(self, proportions: Proportions) -> Float[np.ndarray, "levels levels"]:
        tables = self.profiles().T * proportions @ self.profiles()
        for part in self.parts:
            tables[np.ix_(part.levels, part.levels)] = part.items.pair_probs(proportions)
        return tables

    def information(self, proportions: Proportions) -> tuple[np.ndarray, np.ndarray]:
        by_block, by_variable = zip(*(one.information(proportions) for one in self.kinds), strict=True)
        return self._placed("blocks", by_block), self._placed("variables", by_variable)

    def fill(
        self,
        codes: Codes,
        class_probs: Float[np.ndarray, "rows classes"],
        allowed: Bool[np.ndarray, "rows levels"] | None = None,
    ) -> Codes:
        filled = [
            one.fill(codes[:, variables], class_probs, None if allowed is None else allowed[:, levels])
            for one, variables, _, levels in self.parts
        ]
        return self._placed("variables", filled)

    def draw_gaps(
        self, block: int, answers: Codes, classes: Int[np.ndarray, " rows"], rng: np.random.Generator
    ) -> Codes:
        kind, own = self._find(block)
        return self.kinds[kind].draw_gaps(own, answers, classes, rng)

    def free_probs(self, block: int) -> ByClass:
        kind, own = self._find(block)
        return self.kinds[kind].free_probs(own)

    def with_copies(self, block: int, count: int) -> Product:
        (kind, own), kinds, variables = self._find(block), list(self.kinds), list(self.variables)
        first, size = len(self.structure.n_levels), len(self.structure.blocks[block])
        kinds[kind] = kinds[kind].with_copies(own, count)
        variables[kind] += tuple(range(first, first + count * size))
        return Product(tuple(kinds), tuple(variables))

    def _of(self, kinds: Iterable[Items]) -> Product:
        return replace(self, kinds=tuple(kinds))

    def _with_columns(self) -> Iterable[tuple[Items, Int[np.ndarray, " columns"]]]:
        ends = np.cumsum([one.params.shape[1] for one in self.kinds])
        return zip(self.kinds, np.split(np.arange(ends[-1]), ends[:-1]), strict=True)

    def _placed(self, along: str, values: Sequence[Any]) -> np.ndarray:
        """The kinds' values as one array, whose last axis has all "variables", "blocks" or "levels"."""
        places = np.concatenate([getattr(part, along) for part in self.parts])
        return np.concatenate(values, axis=-1)[..., places.argsort()]

    def _find(self, block: int) -> tuple[int, int]:
        kind = next(place for place, part in enumerate(self.parts) if block in part.blocks)
        return kind, int(np.searchsorted(self.parts[kind].blocks, block))

    @staticmethod
    def _each(method: str) -> Callable[..., Any]:
        return lambda self, *arguments: self._of(getattr(one, method)(*arguments) for one in self.kinds)

    random, in_order, off_boundary, smoothed = map(_each, ("random", "in_order", "off_boundary", "smoothed"))
    canonical, with_one_more, pinned = map(_each, ("canonical", "with_one_more", "pinned"))
