"""What the parameters of ordered items mean, as arrays that are padded so that structures share shapes.

An item with L levels has L parameters in each class. The first is its loading, and the others multiply
polynomials of rising degree in the level: its location, its spread, and then its shape.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.model.measurement.scales.repeats import Repeat
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.shapes import pad_to, rung

LOADING, LOCATION, SPREAD = range(3)
LARGEST_LOADING = 8.0  # for one step of the scale; the trait then all but fixes the answer
FEWEST_NODES, MOST_NODES = 17, 257
_REACH = 4.8  # of the trait's grid, in standard deviations


class Layout(NamedTuple):
    """A *trait* is a block of several items. A lone item has the last trait, which is always spare.

    `is_common` and `is_own` mark the parameters that the classes have together, and that each has. Two items
    cannot tell their loadings apart, so a pair's are equally large: each is the other's `partner`.
    """

    basis: Float[Array | np.ndarray, "items levels terms"]
    is_level: Bool[Array | np.ndarray, "items levels"]
    is_common: Bool[Array | np.ndarray, "items terms"]
    is_own: Bool[Array | np.ndarray, "items terms"]
    partner: Int[Array | np.ndarray, " items"]
    block: Int[Array | np.ndarray, " items"]
    place: Int[Array | np.ndarray, " items"]  # among its trait's members
    trait: Int[Array | np.ndarray, " blocks"]
    members: Int[Array | np.ndarray, "traits places"]
    is_member: Bool[Array | np.ndarray, "traits places"]
    is_class: Bool[Array | np.ndarray, " classes"]
    nodes: Float[Array | np.ndarray, " nodes"]
    node_weights: Float[Array | np.ndarray, " nodes"]
    repeats: Int[Array | np.ndarray, " repeats"]  # items that have no terms, and are no trait's members
    sources: Int[Array | np.ndarray, " repeats"]
    tables: Float[Array | np.ndarray, "repeats 1+levels levels"]


def traits_of(structure: Structure, repeats: tuple[Repeat, ...]) -> dict[int, list[int]]:
    """The members of each block that has a trait."""
    left_out = {one.item for one in repeats}
    members = ([item for item in block if item not in left_out] for block in structure.blocks)
    return {number: own for number, own in enumerate(members) if len(own) > 1}


def n_terms(structure: Structure) -> int:
    return max(*structure.n_levels, SPREAD + 1)


def item_slots(structure: Structure) -> int:
    return -(-len(structure.n_levels) // 4) * 4


@lru_cache(64)
def lay_out(
    structure: Structure,
    repeats: tuple[Repeat, ...],
    spreads: bool,
    n_nodes: int,
    n_classes: int,
    class_slots: int,
    block_slots: int,
) -> Layout:
    """With room for other partitions, unless they have far more traits or a far larger one."""
    n_items, width, slots = len(structure.n_levels), n_terms(structure), item_slots(structure)
    traits, largest = traits_of(structure, repeats), max(map(len, structure.blocks))
    shape = min(rung(len(traits), 16), n_items // 2) + 1, min(rung(largest, 8, 4), slots)
    members, is_member = np.zeros(shape, np.int32), np.zeros(shape, bool)
    n_blocks = block_slots if block_slots >= max(len(structure.blocks), 2) else n_items
    trait = np.full(n_blocks, shape[0] - 1, np.int32)
    place, partner = np.zeros(slots, np.int32), np.arange(slots, dtype=np.int32)
    for number, (block, own) in enumerate(traits.items()):
        members[number, : len(own)], is_member[number, : len(own)] = own, True
        trait[block], place[own] = number, np.arange(len(own))
        partner[own] = own[::-1] if len(own) == 2 else own
    repeated, sources = np.array([one[:2] for one in repeats], np.int32).reshape(-1, 2).T
    tables = np.reshape(
        [pad_to(np.array(one.table), (1 + width, width)) for one in repeats], (-1, 1 + width, width)
    )

    terms = np.arange(width)
    is_level = terms < pad_to(np.array(structure.n_levels), (slots,))[:, None]
    differs = pad_to(~structure.is_shared[structure.labels], (slots,))[:, None]
    is_own = is_level & differs & ((terms == LOCATION) | (spreads & (terms == SPREAD)))
    is_common = is_level & ~is_own
    is_common[:n_items, LOADING] = np.isin(structure.labels, list(traits))
    is_own[repeated] = is_common[repeated] = False
    basis = np.stack([pad_to(_basis(count), (width, width)) for count in structure.n_levels])
    return Layout(
        pad_to(basis, (slots, width, width)),
        *(is_level, is_common, is_own, partner, pad_to(structure.labels, (slots,)), place),
        *(trait, members, is_member, np.arange(class_slots) < n_classes, *grid(n_nodes)),
        *(repeated, sources, tables),
    )


def grid(n_nodes: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Even steps. Gauss-Hermite nodes lie wider apart in the middle, where a long scale needs them close."""
    nodes = np.linspace(-_REACH, _REACH, n_nodes)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def finer(n_nodes: int) -> int:
    return 2 * n_nodes - 1


@cache
def _basis(n_levels: int) -> Float[np.ndarray, "levels terms"]:
    """The steps from the middle, and then orthogonal polynomials with a mean square of 1."""
    steps = np.arange(n_levels) - (n_levels - 1) / 2
    columns = [np.ones(n_levels)]
    for _ in range(n_levels - 1):
        earlier, column = np.array(columns), columns[-1] * steps
        column -= earlier.T @ (earlier @ column) / n_levels
        columns.append(column / np.sqrt(np.mean(column**2)))
    return np.column_stack([steps, *columns[1:]])
