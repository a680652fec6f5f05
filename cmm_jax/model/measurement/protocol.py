"""What a kind of item offers: a `Measurement` to be fitted, and as `Items` all that the tables ask.

A measurement is a frozen dataclass. Its static methods are pure JAX functions of the parameters and of the
arrays that `read` made, so one compilation serves every model of those shapes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model.charts import HELD as HELD
from cmm_jax.model.charts import Chart
from cmm_jax.model.measurement.identifiability import identifiability_established
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.shapes import Slots, pad_to

Params: TypeAlias = Float[Array, "classes columns"]
ByRow: TypeAlias = Float[Array, "rows classes"]
ByClass: TypeAlias = Float[np.ndarray, "classes m"]
Proportions: TypeAlias = Float[np.ndarray, " classes"]
Codes: TypeAlias = Int[np.ndarray, "rows variables"]

Kind = TypeVar("Kind", bound="Items", covariant=True)


class Free(NamedTuple):
    """The free parameter that each entry of `params` follows, or HELD, and the block that it belongs to.

    Entries with one number move together, as when the classes have a parameter in common.
    """

    numbers: Int[np.ndarray, "classes columns"]
    column_block: Int[np.ndarray, " columns"]
    entry_block: Int[np.ndarray, " entries"]  # of each entry of the profiles


class Shortcut(Protocol):
    """Arrays with a faster step of EM, for rows that all have the same class probabilities beforehand."""

    def improve(self, data: Any, params: Array, proportions: Array) -> tuple[Array, Array, Array]:
        """For a batch of starts: the log-likelihoods, the results of `improve`, and the classes' weights."""


class Measurement(Protocol):
    """A new kind writes the methods that have no body. The others suit unconstrained parameters."""

    params: Float[np.ndarray, "classes columns"]

    @staticmethod
    def log_density(params: Params, data: Any) -> ByRow:
        """log p(what a row shows | class), with gaps summed out. It must be differentiable."""

    @staticmethod
    def improve(params: Params, data: Any, counts: ByRow, /) -> Params:
        """The M step, or any step that climbs, given the weight of each row in each class."""

    @staticmethod
    def row_profiles(params: Params, data: Any, extra: Any, /) -> tuple[Array, Array]:
        """What each row adds to each class's profile (classes, rows, entries), and which entries it shows."""

    def profiles(self) -> ByClass:
        """What describes each class, such as its level probabilities or its means."""

    def random(self, rng: np.random.Generator) -> Self:
        """A start for EM."""

    def simulate(self, key: PRNGKeyArray, classes: Int[Array | np.ndarray, " rows"]) -> Array:
        """A row of each of these classes."""

    @property
    def n_params(self) -> int:
        return self.params.size

    def with_params(self, params: Float[np.ndarray, "classes columns"]) -> Self:
        return replace(self, params=params)  # type: ignore[type-var]

    def in_order(self, order: Int[np.ndarray, " classes"]) -> Self:
        return self.with_params(self.params[order])

    def padded(self, slots: Slots) -> Float[np.ndarray, "class_slots column_slots"]:
        """The parameters as the static methods get them. Spare classes repeat the last."""
        return self.params[np.arange(slots.classes).clip(max=len(self.params) - 1)]

    def read(self, rows: Rows, slots: Slots) -> Any:
        """The `data` of the static methods, as a tree of arrays that may be padded further with zeros."""
        return pad_to(rows.codes, (slots.rows, rows.codes.shape[1]))

    def read_profiles(self, slots: Slots) -> Any:
        """The `extra` of `row_profiles`."""
        return None

    def shortcut(self, rows: Rows, slots: Slots) -> tuple[Any, Shortcut | None]:
        """As `read`, with a shortcut if there is one."""
        return self.read(rows, slots), None

    # EM extrapolates what `improve` returns, which need only become parameters through `project`.

    @staticmethod
    def project(points: Float[Array, "starts classes columns"], data: Any, /) -> Array:
        return points

    @staticmethod
    def restrain(leap: Params, plain: Params, data: Any, /) -> Params:
        """The part of an extrapolation that is safe, given where the `plain` steps led."""
        return leap

    def as_point(self, params: ByClass, sizes: Float[np.ndarray, " classes"]) -> ByClass:
        """What `improve` would return at these parameters, for classes of these sizes."""
        return params

    def off_boundary(self, least: float) -> Self:
        """With no probability below `least`, since EM cannot leave one of 0."""
        return self

    def smoothed(self, proportions: Proportions, total_weight: float) -> Self:
        """The parameters with which a fit to so much weight predicts."""
        return self

    def collapsed(self, sizes: Float[np.ndarray, " classes"]) -> int | None:
        """A variable whose variance has fallen on to tied values or a handful of rows, if there is one."""
        return None

    # Standard errors come from the derivatives of `block_log_densities` along `shift`.

    def free(self, sizes: Float[np.ndarray, " classes"], least_rows: float) -> Free:
        """A probability that fewer than `least_rows` rows have is on the boundary, and is held."""
        blocks = (np.zeros(one.shape[1], int) for one in (self.params, self.profiles()))
        return Free(np.arange(self.params.size).reshape(self.params.shape), *blocks)

    @staticmethod
    def shift(params: Params, data: Any, steps: Params, /) -> Params:
        return params + steps

    @classmethod
    def block_log_densities(cls, params: Params, data: Any) -> Float[Array, "blocks rows classes"]:
        """The terms of `log_density`. The more blocks, the fewer derivatives a wide table needs."""
        return cls.log_density(params, data)[None]

    def overlap(self, other: Self) -> Float[np.ndarray, "classes other_classes"]:
        """How alike each pair of classes is, to match them."""
        return self.params @ other.params.T


class Part(NamedTuple, Generic[Kind]):
    """The `items` of one kind, and the numbers that their variables, blocks and levels have among all."""

    items: Kind
    variables: Int[np.ndarray, " variables"]
    blocks: Int[np.ndarray, " blocks"]
    levels: Int[np.ndarray, " levels"]

    @classmethod
    def within(cls, whole: Structure, items: Any, variables: Sequence[int]) -> Part:
        levels = np.flatnonzero(np.isin(whole.level_variable, variables))
        return cls(items, np.array(variables), np.unique(whole.labels[list(variables)]), levels)


class Items(Measurement, Protocol):
    """A measurement of the user's columns, which a `Fit` can describe and keep."""

    structure: Structure

    @property
    def parts(self) -> tuple[Part, ...]:
        """One for each kind of item."""
        return (Part.within(self.structure, self, range(len(self.structure.n_levels))),)

    @property
    def class_params(self) -> Int[np.ndarray, "classes blocks"]:
        """How many parameters of a block can set each class apart, unless the block is shared."""

    @property
    def block_params(self) -> Int[np.ndarray, " blocks"]:
        """How many parameters each block has, in all classes together."""

    @property
    def charge(self) -> float:
        """What the extended BIC adds for the choices of the search, in nats."""

    @property
    def is_identifiable(self) -> bool:
        """False means unknown."""
        return identifiability_established(self.class_params[:, ~self.structure.is_shared])

    def sharing(self, is_shared: Bool[np.ndarray, " blocks"]) -> Self:
        """A start in which these blocks are the same in all classes."""
        return replace(self, structure=self.structure.sharing(is_shared))  # type: ignore[type-var]

    def chart(self, priors: Hyperparameters) -> Chart:
        """The `params` of this structure in unbounded coordinates, with their prior."""

    def canonical(self) -> Self:
        """Free of EM's rounding, so that the stored form describes it to the last bit."""

    def stored(self, levels: Sequence[Sequence[Any]]) -> list[list[dict[str, Any]]]:
        """Plain data for each class and block, given each variable's labels."""

    def stored_fields(self) -> dict[str, Any]:
        """Plain data for what belongs to no one block, under names that no other kind uses."""

    def as_answered(self, rows: Rows, class_probs: Float[np.ndarray, "rows classes"]) -> Self:
        """With all that `smoothed` needs to know of the fitted rows."""
        return self

    def pair_probs(self, proportions: Proportions) -> Float[np.ndarray, "levels levels"]:
        """The two-way margins of all variables."""

    def information(self, proportions: Proportions) -> tuple[np.ndarray, np.ndarray]:
        """In nats, what each block says of the class, and each variable: alone, or beside its block."""

    def fill(
        self,
        codes: Codes,
        class_probs: Float[np.ndarray, "rows classes"],
        allowed: Bool[np.ndarray, "rows levels"] | None = None,
    ) -> Codes:
        """The rows with the likeliest of the `allowed` levels in their gaps."""

    def draw_gaps(
        self, block: int, answers: Codes, classes: Int[np.ndarray, " rows"], rng: np.random.Generator
    ) -> Codes:
        """One block's answers, with the gaps drawn from each row's class."""

    def free_probs(self, block: int) -> ByClass:
        """The probability of each set of a block's answers that has a parameter, or is the rest."""

    def nests(self, null: Self) -> bool:
        """Whether this has room for `null`, with each of its classes in a class of its own."""

    def with_one_more(self, parent: int, rng: np.random.Generator) -> Self:
        """A start with a further class, near `parent`, which has room for any of the others."""

    def pinned(self) -> Self:
        """With the choices that the M step makes held, so that the likelihood is smooth."""
        return self

    def with_copies(self, block: int, count: int) -> Self:
        """With more blocks like this one, on further variables."""
